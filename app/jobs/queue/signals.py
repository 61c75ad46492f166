"""Wake-ups inside one process. They only save time: across processes, everything is found by polling."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Signal:
    def __init__(self) -> None:
        self._listeners: list[Callable[[], object]] = []

    def send(self) -> None:
        """Call it after the transaction has committed, or the listener may look too early."""
        for listener in self._listeners.copy():
            listener()

    @contextmanager
    def calling(self, listener: Callable[[], object]) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)


job_queued = Signal()
job_ended = Signal()
