"""Publishing a change by compare-and-swap on the newest revision, and at most once for an Idempotency-Key."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from sqlalchemy import Connection

from app.errors import Problem
from app.matrices import store
from app.matrices.attributes.store import Swap, forget_reports, swap
from app.matrices.events.log import put_off_folding
from app.matrices.revisions.layers import Segment
from app.matrices.revisions.precedence import WAIT_SECONDS, give_way, precedence
from app.matrices.revisions.recent import open_for_change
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
from app.storage.chunks import BundleGone, Receipt, discard, publish, staging
from app.storage.database import Database
from app.storage.idempotency import Idempotency
from app.storage.small_bundles import SMALL_BYTES, SmallBundle

Result = TypeVar("Result")


@dataclass(frozen=True)
class PendingRevision:
    """A revision that is not stored yet: a segment to write, and the stored ones that go before it."""

    draft: Draft
    segment: Segment | None
    shared: Sequence[StoredSegment] = ()


@dataclass(frozen=True)
class Publisher:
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
        swaps: Sequence[Swap] = (),
    ) -> Revision:
        """The one small transaction that makes a written segment reachable. With no `base`, a new matrix."""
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

    def publish_change(self, name: str, work_out: Callable[[StoredMatrix], PendingRevision]) -> Revision:
        def attempt(base: Revision) -> Revision:
            return self.publish_pending(name, base, work_out(open_for_change(self.database, base.id)))

        return self.on_newest(name, attempt)

    def publish_pending(
        self, name: str, base: Revision, pending: PendingRevision, swaps: Sequence[Swap] = ()
    ) -> Revision:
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
        """Every retry follows another change's success, so all of several changes at once land."""
        give_way(self.database, name)
        began = time.monotonic()
        result = self._unless_overtaken(name, attempt)
        if result is None:
            if (spent := time.monotonic() - began) > WAIT_SECONDS / 4:
                # It may outlast its precedence, and then a stream of events would overtake it for ever.
                with self.database.write() as connection:
                    put_off_folding(connection, name, 2 * spent)
            with precedence(self.database, name):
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
