"""The versions that this process serves from memory.

A version never changes, so the things to keep up with are which version a name stands for, and
whether it follows its matrix. A request for a cached version takes no lock and never touches the database.
Versions are told apart by their bundles, since a failover or a restore can give out their own ids again.
"""

import itertools
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from anyio import to_thread
from sqlalchemy import select

from app.errors import as_problem
from app.matrices.events.log import Events
from app.models.catalog import find_version, follows_entries, load_served
from app.models.following.follower import Follower
from app.models.served import Served
from app.models.tables import models, versions
from app.storage.chunks import BundleGone
from app.storage.database import Database

NAME_LOCKS = 64
RELOAD_THREADS = 4

# A model's name and a version's number, with None for the live one.
Address = tuple[str, int | None]


class ModelCache:
    """Evicts the least recently used versions to fit a budget of bytes. The last one loaded always stays."""

    def __init__(self, database: Database, budget_bytes: int) -> None:
        self._database = database
        self._budget_bytes = budget_bytes
        self._index: dict[Address, Served] = {}
        self._index_lock = threading.Lock()
        # By bundle id: one for each cached version that is live in a model that follows entries.
        self._followers: dict[int, Follower] = {}
        # Held from reading a name's row until acting on it, so an old reading never replaces a newer one.
        self._name_locks = [threading.Lock() for _ in range(NAME_LOCKS)]
        self._clock = itertools.count(1)
        # Several threads, so that one large model's load does not hold back the others.
        self._reloaders = ThreadPoolExecutor(RELOAD_THREADS, "model-reload")
        self._reloading: dict[str, Future[None]] = {}

    @property
    def nbytes(self) -> int:
        return sum(map(self._size, self._cached()))

    def peek(self, name: str, number: int | None = None) -> Served | None:
        """The version if it is cached. This never blocks."""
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

    def current(self, name: str, number: int | None = None) -> Served:
        """As `get`, with its matrix's changes if it follows them."""
        served = self.get(name, number)
        follower = self._followers.get(served.bundle_id)
        return follower.current() if follower else served

    def peek_pair(self, name: str, number: int | None, row: str, column: str) -> Served | None:
        """As `current`, for one prediction. It returns None if it would have to block."""
        served = self.peek(name, number)
        follower = served and self._followers.get(served.bundle_id)
        return follower.peek(row, column) if follower else served

    def note_events(self, events: Events) -> None:
        """Pass newly logged events to the versions that follow their matrix."""
        for follower in self._followers.copy().values():
            if follower.tracker.matrix_id == events.matrix_id:
                follower.hand(events)

    def note_change(self, matrix: str) -> None:
        """Update the versions that follow this matrix. Call it before telling a client of a change."""
        for follower in self._followers.copy().values():
            if follower.tracker.matrix == matrix:
                follower.poll(wait=True)

    def refresh(self, name: str) -> None:
        """Catch up with a change to this model. Call it before telling a client of that change.

        A new live version is loaded while the old one goes on answering. If the database or the memory
        fails meanwhile, the old one stays, and `refresh_stale` tries again.
        """
        with self._lock_for(name):
            stale, following = self._survey(name)
            self._forget([address for address in stale if address[1] is not None])
            try:
                live = self._load(name, None) if (name, None) in stale else None
                for served in self._cached(name) - {live}:
                    self._follow(served, served.bundle_id in following)
            except Exception as error:
                problem = as_problem(error)
                if problem is None or problem.status != 503:
                    # It was deleted, or is damaged. The next request finds out which, and says so.
                    self._forget([(name, None)])

    def refresh_stale(self) -> None:
        """Start catching up with the changes that other processes have made."""
        for follower in self._followers.copy().values():
            follower.poll()
        self._reloading = {name: load for name, load in self._reloading.items() if not load.done()}
        stale, following = self._survey()
        names = {name for name, _ in stale}
        switched = following ^ self._followers.copy().keys()
        names |= {served.name for served in self._cached() if served.bundle_id in switched}
        for name in names - self._reloading.keys():
            self._reloading[name] = self._reloaders.submit(self.refresh, name)

    def _survey(self, only: str | None = None) -> tuple[list[Address], set[int]]:
        """The addresses that are stale, and the bundle ids of the cached versions that are to follow."""
        cached = {
            address: served for address, served in self._index.copy().items() if only in (None, address[0])
        }
        if not cached:
            return [], set()
        columns = versions.c.bundle_id, versions.c.number, models.c.live_version, models.c.follow
        query = select(*columns).join_from(versions, models)
        with self._database.read() as connection:
            found = connection.execute(
                query.where(versions.c.bundle_id.in_({served.bundle_id for served in cached.values()}))
            ).all()
        is_live = {row.bundle_id: row.number == row.live_version for row in found}
        stale = [
            (name, number)
            for (name, number), served in cached.items()
            if served.bundle_id not in is_live or (number is None and not is_live[served.bundle_id])
        ]
        return stale, {row.bundle_id for row in found if follows_entries(row)}

    def _load(self, name: str, number: int | None) -> Served:
        try:
            served = self._read(name, number)
        except BundleGone:
            # Deleted between finding and reading it. The name now means another version, or nothing.
            served = self._read(name, number)
        served.last_used = next(self._clock)
        with self._index_lock:
            replaced = self._index.get((name, number))
            self._index[name, number] = self._index[name, served.number] = served
        if replaced and replaced.bundle_id != served.bundle_id:
            self._follow(replaced, wanted=False)
        self._make_room(served)
        return served

    def _read(self, name: str, number: int | None) -> Served:
        with self._database.read() as connection:
            row = find_version(connection, name, number)
        served = self._index.get((name, row.number))
        if served is None or served.bundle_id != row.bundle_id:
            served = Served(row, load_served(self._database, row), self._make_room)
        self._follow(served, follows_entries(row))
        return served

    def _follow(self, served: Served, wanted: bool) -> None:
        follower = self._followers.get(served.bundle_id)
        if not wanted:
            self._followers.pop(served.bundle_id, None)
        elif follower is None or follower.tracker.trained is not served:
            # Listed before its first read, so that it misses no event.
            follower = Follower(self._database, served, self._budget_bytes)
            self._followers[served.bundle_id] = follower
            follower.poll(wait=True)

    def _make_room(self, newcomer: Served) -> None:
        oldest_first = sorted(self._cached(), key=lambda served: served.last_used)
        excess = sum(map(self._size, oldest_first)) - self._budget_bytes
        for served in oldest_first:
            if excess > 0 and served is not newcomer:
                excess -= self._size(served)
                addresses = (served.name, None), (served.name, served.number)
                self._forget([address for address in addresses if self._index.get(address) is served])

    def _forget(self, addresses: list[Address]) -> None:
        with self._index_lock:
            dropped = {self._index.pop(address) for address in addresses if address in self._index}
            for served in dropped - self._cached():
                self._followers.pop(served.bundle_id, None)

    def _size(self, served: Served) -> int:
        follower = self._followers.get(served.bundle_id)
        return served.nbytes + (follower.tracker.nbytes if follower else 0)

    def _cached(self, only: str | None = None) -> set[Served]:
        return {served for served in self._index.copy().values() if only in (None, served.name)}

    def _lock_for(self, name: str) -> threading.Lock:
        return self._name_locks[hash(name) % NAME_LOCKS]
