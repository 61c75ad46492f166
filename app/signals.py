"""Calls from one part of a process to whichever others listen."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, ParamSpec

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
