"""The order of the changes to each matrix, within one server process."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from app.errors import Problem

# Each holds a connection and a temporary file.
MOST_APPENDS = 100


class ChangeQueue:
    """Used from the event loop alone."""

    def __init__(self) -> None:
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._appends = 0

    def turn(self, name: str) -> asyncio.Lock:
        """First come, first served. Changes that raced instead would each redo their work, in no order."""
        return self._turns.setdefault(name, asyncio.Lock())

    @contextmanager
    def place(self) -> Iterator[None]:
        """Small appends take no upload slot, so this bounds them."""
        if self._appends >= MOST_APPENDS:
            raise Problem(429, "too_many_requests", f"There are already {MOST_APPENDS} changes under way.")
        self._appends += 1
        try:
            yield
        finally:
            self._appends -= 1
