"""Publishing a change by compare-and-swap on the newest revision, and at most once for an Idempotency-Key.

A change that another one overtakes is worked out again on top of it, while holding the `priority` lock.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar

from filelock import FileLock
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app.errors import Problem
from app.matrices import store
from app.matrices.attributes.store import AttributeSwap, forget_reports, swap
from app.matrices.events.log import postpone_compaction
from app.matrices.revisions.layers import Segment
from app.matrices.revisions.stored import (
    StoredMatrix,
    StoredSegment,
    Writable,
    most_bytes,
    write_blocks,
    write_labels,
)
from app.matrices.store import Draft, Revision
from app.settings import Settings
from app.storage.chunks import SMALL_BYTES, BundleGone, Receipt, SmallBundle, discard, publish, staging
from app.storage.database import Database, lock
from app.storage.idempotency import Idempotency

Result = TypeVar("Result")
# The longest wait for the priority lock. It is as long as Postgres lets a write transaction stand idle.
WAIT_SECONDS = 15
# The limits of the segment cache. Its size is well under the growth at which a child process is replaced.
CACHE_SECONDS = 15
MOST_CACHED_BYTES = 64 * 1024**2

_cached_segments: dict[Database, list[StoredSegment]] = {}
_timers: list[threading.Timer] = []


@dataclass(frozen=True)
class PendingRevision:
    """A revision that is not stored yet: a segment to write, and the stored ones that go before it."""

    draft: Draft
    segment: Segment | None
    shared: Sequence[StoredSegment] = ()


@dataclass(frozen=True)
class Publisher:
    """Publishes one request's change.

    `content` is the digest of its body, which a repeated request must match.
    """

    database: Database
    settings: Settings
    idempotency: Idempotency = field(default_factory=Idempotency)
    content: str = ""

    def publish(
        self,
        name: str,
        base: Revision | None,
        draft: Draft,
        shared: list[int],
        written: Receipt | SmallBundle | None,
        swaps: Sequence[AttributeSwap] = (),
    ) -> Revision:
        """Make a written segment reachable, in one small transaction.

        With no `base`, this creates the matrix.
        """
        with self.database.write() as connection:
            earlier = store.recall(connection, self.idempotency, self.content)
            if earlier is None:
                bundle_ids = shared + ([_publish(connection, written)] if written else [])
                if base is None:
                    revision = store.create_matrix(connection, name, draft, *bundle_ids)
                else:
                    revision = store.add_revision(connection, base, draft, bundle_ids)
                if draft.change == "remove":
                    forget_reports(connection, revision.matrix_id)
                for change in swaps:
                    swap(connection, revision.matrix_id, change)
                store.remember(connection, self.idempotency, self.content, revision)
                return revision
        if isinstance(written, Receipt):
            discard(self.database, written.bundle_id)
        return earlier

    def publish_pending(
        self, name: str, base: Revision, pending: PendingRevision, swaps: Sequence[AttributeSwap] = ()
    ) -> Revision:
        """Write a drafted revision's segment and publish it.

        Raises `Overtaken` if `base` is no longer the newest.
        """
        shared = [segment.bundle_id for segment in pending.shared]
        if pending.segment is None:
            return self.publish(name, base, pending.draft, shared, None, swaps)
        if (size := most_bytes(pending.segment)) <= SMALL_BYTES:
            self.database.require_space(3 * size)
            _write(small := SmallBundle(), pending.segment)
            return self.publish(name, base, pending.draft, shared, small, swaps)
        with staging(self.database, self.settings.staging_lease_seconds) as staged:
            _write(staged, pending.segment)
            return self.publish(name, base, pending.draft, shared, staged.seal(), swaps)

    def on_newest(self, name: str, attempt: Callable[[Revision], Result]) -> Result:
        """Call `attempt` with the newest revision, and again whenever another change overtakes it.

        Every retry follows another change's success, so concurrent changes all succeed in the end.
        """
        wait_for_priority(self.database, name)
        began = time.monotonic()
        result = self._unless_overtaken(name, attempt)
        if result is None:
            if (spent := time.monotonic() - began) > WAIT_SECONDS / 4:
                # A slow change may outlast its priority, and compaction would then overtake it for ever.
                with self.database.write() as connection:
                    postpone_compaction(connection, name, 2 * spent)
            with priority(self.database, name):
                while result is None:
                    result = self._unless_overtaken(name, attempt)
        return result

    def _unless_overtaken(self, name: str, attempt: Callable[[Revision], Result]) -> Result | None:
        base = self._newest(name)
        try:
            return attempt(base)
        except store.Overtaken:
            return None
        except Problem as problem:
            # A base that was overtaken may also have been pruned while it was being read.
            pruned = isinstance(problem, BundleGone) or problem.code == "data_deleted"
            if not pruned or self._newest(name).id == base.id:
                raise
            return None

    def _newest(self, name: str) -> Revision:
        with self.database.read() as connection:
            return store.find_revision(connection, name)


def _write(bundle: Writable, segment: Segment) -> None:
    write_blocks(bundle, segment)
    write_labels(bundle, segment.rows, segment.columns)


def _publish(connection: Connection, written: Receipt | SmallBundle) -> int:
    return publish(connection, written) if isinstance(written, Receipt) else written.publish(connection)


@contextmanager
def priority(database: Database, name: str) -> Iterator[None]:
    """Hold the lock that makes other changes to the matrix wait, so that an overtaken one is not starved.

    It is only for fairness, since compare-and-swap is what keeps changes apart. So a holder that takes too
    long, or is frozen, is not waited for.
    """
    # If taking it fails, the transaction must see that error: a commit would hide it behind another.
    with ExitStack() as taking:
        if database.is_postgres:
            lock(taking.enter_context(database.write()), f"changes to {name}")
        else:
            # One file serves all matrices, since it is held only after a clash. A timeout is an OSError too.
            with suppress(OSError):
                file_lock = FileLock(f"{database.engine.url.database}-changes")
                taking.enter_context(file_lock.acquire(WAIT_SECONDS, poll_interval=0.005))
        held = taking.pop_all()
    try:
        yield
    finally:
        # Postgres may have ended the idle transaction, which must not fail a change that is stored.
        with suppress(DBAPIError):
            held.close()


def wait_for_priority(database: Database, name: str) -> None:
    """Wait for whoever holds the lock. Holding it during every change would cost each a second connection."""
    with priority(database, name):
        pass


def open_for_change(database: Database, revision_id: int) -> StoredMatrix:
    """Open a revision, and cache its segments briefly, so that a series of changes reads their ids only once.

    A cached segment is reached only through a revision that is still stored.
    """
    matrix = StoredMatrix.open(database, revision_id, _cached_segments.get(database, ()))
    clear_segment_cache()
    if sum(segment.rows.nbytes + segment.columns.nbytes for segment in matrix.segments) <= MOST_CACHED_BYTES:
        _cached_segments[database] = matrix.segments
        _timers.append(timer := threading.Timer(CACHE_SECONDS, _cached_segments.clear))
        timer.daemon = True
        timer.start()
    return matrix


def clear_segment_cache() -> None:
    _cached_segments.clear()
    while _timers:
        _timers.pop().cancel()
