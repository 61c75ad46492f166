"""Background threads that repeat a task, and signals from one part of a process to those that listen."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, ParamSpec

from app.errors import as_problem, is_database_down

logger = logging.getLogger(__name__)


@contextmanager
def repeating(name: str, seconds: float, task: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Run `task` every `seconds` while the block lasts, whatever it raises. Gives a way to run it sooner."""
    stopped, due = threading.Event(), threading.Event()

    def repeat() -> None:
        while True:
            due.wait(seconds)
            due.clear()
            if stopped.is_set():
                return
            try:
                task()
            except Exception as error:
                log_failure(name, error)

    threading.Thread(target=repeat, name=name, daemon=True).start()
    try:
        yield due.set
    finally:
        stopped.set()
        due.set()


def log_failure(name: str, error: Exception) -> None:
    """Log the failure of a background task, unless the database is down, which is logged once elsewhere."""
    if not is_database_down(error):
        problem = as_problem(error)
        logger.error(f"The {name} failed. {problem or ''}", exc_info=problem is None)


Arguments = ParamSpec("Arguments")


class Signal(Generic[Arguments]):
    def __init__(self) -> None:
        self._listeners: list[Callable[Arguments, object]] = []

    def send(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> None:
        """Call it after the transaction has committed, or the listener may look too early."""
        for listener in self._listeners.copy():
            listener(*arguments, **named)

    @contextmanager
    def calling(self, listener: Callable[Arguments, object]) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)
