"""The versions that this process serves from memory.

A version never changes, so the only thing to keep up with is which version a name stands for. A request
for a cached version reads one dictionary, takes no lock and never touches the database.
"""

import itertools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from anyio import to_thread
from sqlalchemy import Row, select

from app.errors import as_problem
from app.models.catalog import find_version
from app.models.store import load_served
from app.models.tables import models, versions
from app.storage.chunks import BundleGone
from app.storage.database import Database
from core.model import Model
from core.queries.guesses import attribute_only
from core.queries.sides import Axis, oriented

NAME_LOCKS = 64
RELOAD_THREADS = 4

Derived = TypeVar("Derived")
# A model's name and a version's number, with None for the live one.
Address = tuple[str, int | None]


class Served:
    """One version in memory. A request takes it once, so no answer can mix two versions."""

    def __init__(self, row: Row[Any], model: Model, on_growth: Callable[["Served"], None]) -> None:
        self.id: int = row.id
        self.name: str = row.model
        self.number: int = row.number
        self.manifest: dict[str, Any] = row.manifest
        self.revision_id: int | None = row.revision_id
        self.bundle_id: int = row.bundle_id
        self.arrays: list[str] = row.arrays
        self.model = model
        self.nbytes: int = model.nbytes
        self.last_used = 0
        self._on_growth = on_growth
        self._derived: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def derived(self, key: Hashable, build: Callable[[], Derived]) -> Derived:
        """Something worked out from this version, such as its known pairs. It is built once."""
        if key not in self._derived:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._derived:
                    self._derived[key] = built = build()
                    self.nbytes += getattr(built, "nbytes", 0)
                    self._on_growth(self)
        return self._derived[key]

    def guessed(self, axis: Axis) -> np.ndarray:
        """The positions of the ids that have attributes and no entries."""
        side = oriented(axis, self.model.rows, self.model.columns)[0]
        return self.derived(("guessed", axis), lambda: attribute_only(side))


class ModelCache:
    """Least recently used, by bytes. The newest arrival stays even if it alone is over the budget."""

    def __init__(self, database: Database, budget_bytes: int) -> None:
        self._database = database
        self._budget_bytes = budget_bytes
        self._index: dict[Address, Served] = {}
        self._index_lock = threading.Lock()
        # Held from reading a name's row until acting on it, so an old reading never replaces a newer one.
        self._name_locks = [threading.Lock() for _ in range(NAME_LOCKS)]
        self._clock = itertools.count(1)
        # Several threads, so that one large model's load does not hold back the others.
        self._reloaders = ThreadPoolExecutor(RELOAD_THREADS, "model-reload")
        self._reloading: dict[str, Future[None]] = {}

    @property
    def nbytes(self) -> int:
        return sum(served.nbytes for served in self._cached())

    def peek(self, name: str, number: int | None = None) -> Served | None:
        served = self._index.get((name, number))
        if served is not None:
            served.last_used = next(self._clock)
        return served

    def get(self, name: str, number: int | None = None) -> Served:
        """The version, loaded if need be. This may block, so coroutines call `fetch`."""
        if served := self.peek(name, number):
            return served
        with self._lock_for(name):
            return self.peek(name, number) or self._load(name, number)

    async def fetch(self, name: str, number: int | None = None) -> Served:
        return self.peek(name, number) or await to_thread.run_sync(self.get, name, number)

    def refresh(self, name: str) -> None:
        """Catch up with a change to this model. Call it before telling a client of that change.

        A new live version is loaded while the old one goes on answering. If the database or the memory
        fails meanwhile, the old one stays, and `refresh_stale` tries again.
        """
        with self._lock_for(name):
            stale = self._stale(name)
            self._forget([address for address in stale if address[1] is not None])
            if (name, None) not in stale:
                return
            try:
                self._load(name, None)
            except Exception as error:
                problem = as_problem(error)
                if problem is None or problem.status != 503:
                    # It was deleted, or is damaged. The next request finds out which, and says so.
                    self._forget([(name, None)])

    def refresh_stale(self) -> None:
        """Start catching up with the changes that other processes have made."""
        self._reloading = {name: load for name, load in self._reloading.items() if not load.done()}
        for name in {name for name, _ in self._stale()} - self._reloading.keys():
            self._reloading[name] = self._reloaders.submit(self.refresh, name)

    def _stale(self, only: str | None = None) -> list[Address]:
        cached = {
            address: served for address, served in self._index.copy().items() if only in (None, address[0])
        }
        if not cached:
            return []
        query = select(versions.c.id, versions.c.number == models.c.live_version).join_from(versions, models)
        with self._database.read() as connection:
            found = connection.execute(
                query.where(versions.c.id.in_({served.id for served in cached.values()}))
            )
            is_live = {version_id: live for version_id, live in found}
        return [
            (name, number)
            for (name, number), served in cached.items()
            if served.id not in is_live or (number is None and not is_live[served.id])
        ]

    def _load(self, name: str, number: int | None) -> Served:
        try:
            served = self._read(name, number)
        except BundleGone:
            # Deleted between finding and reading it. The name now means another version, or nothing.
            served = self._read(name, number)
        served.last_used = next(self._clock)
        with self._index_lock:
            self._index[name, number] = self._index[name, served.number] = served
        self._make_room(served)
        return served

    def _read(self, name: str, number: int | None) -> Served:
        with self._database.read() as connection:
            row = find_version(connection, name, number)
        cached = self._index.get((name, row.number))
        if cached is not None and cached.id == row.id:
            return cached
        return Served(row, load_served(self._database, row), self._make_room)

    def _make_room(self, newcomer: Served) -> None:
        oldest_first = sorted(self._cached(), key=lambda served: served.last_used)
        excess = sum(served.nbytes for served in oldest_first) - self._budget_bytes
        for served in oldest_first:
            if excess > 0 and served is not newcomer:
                excess -= served.nbytes
                with self._index_lock:
                    for address in (served.name, None), (served.name, served.number):
                        if self._index.get(address) is served:
                            del self._index[address]

    def _forget(self, addresses: list[Address]) -> None:
        with self._index_lock:
            for address in addresses:
                self._index.pop(address, None)

    def _cached(self) -> set[Served]:
        return set(self._index.copy().values())

    def _lock_for(self, name: str) -> threading.Lock:
        return self._name_locks[hash(name) % NAME_LOCKS]
