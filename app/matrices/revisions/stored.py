"""A stored revision as the engine's `Source`."""

from collections.abc import Sequence
from typing import Any

from app.matrices import store
from app.matrices.revisions.layers import Layers, combine
from app.matrices.revisions.segments import StoredSegment
from app.storage.database import Database
from core.entries import Entries


class StoredMatrix:
    """Holds a revision's ids and none of its entries. It pickles as the database's URL and its own id.

    A grid's blank rows and columns are in `all_rows` and `all_columns` only, since nothing can be learnt
    about them.
    """

    def __init__(
        self, database: Database, revision: store.Revision, segments: Sequence[StoredSegment]
    ) -> None:
        self.database, self.revision, self.segments = database, revision, list(segments)
        self.all_rows = combine([segment.rows for segment in segments])
        self.all_columns = combine([segment.columns for segment in segments])
        self.layers = Layers(segments, self.all_rows.filled(), self.all_columns.filled())
        self.rows, self.columns = self.layers.rows.ids, self.layers.columns.ids
        self.entry_count = revision.entries

    @classmethod
    def open(cls, database: Database, revision_id: int) -> "StoredMatrix":
        with database.read() as connection:
            revision = store.revision_by_id(connection, revision_id)
            bundle_ids = store.segment_ids(connection, revision_id)
        return cls(database, revision, [StoredSegment(database, bundle_id) for bundle_id in bundle_ids])

    def block(self, i: int, j: int) -> Entries:
        return self.layers.block(i, j)

    def __reduce__(self) -> tuple[Any, tuple[Database, int]]:
        return StoredMatrix.open, (self.database, self.revision.id)
