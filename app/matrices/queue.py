"""The order of the changes to each matrix, within one server process."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from app.errors import Problem

# The most appends that may be under way. Each holds a connection and a temporary file.
MOST_APPENDS = 100


class ChangeQueue:
    """Makes the changes to each matrix take turns. Use it only from the event loop."""

    def __init__(self) -> None:
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._appends = 0

    def turn(self, name: str) -> asyncio.Lock:
        """Return the matrix's lock, which is first come, first served.

        Changes that raced would redo their work.
        """
        return self._turns.setdefault(name, asyncio.Lock())

    @contextmanager
    def place(self) -> Iterator[None]:
        """Count an append as under way, or refuse it.

        Small appends take no upload slot, so this is their limit.
        """
        if self._appends >= MOST_APPENDS:
            raise Problem(429, "too_many_requests", f"There are already {MOST_APPENDS} changes under way.")
        self._appends += 1
        try:
            yield
        finally:
            self._appends -= 1
