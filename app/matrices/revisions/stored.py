"""A stored revision as the engine's `Source`.

Each of its segments is a bundle of arrays: its ids, its blocks packed into parts, and an index of the blocks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.matrices import store
from app.matrices.revisions.blocks import BLOCKS, NO_ENTRIES, Packing, decode_block, encode_block
from app.matrices.revisions.layers import Labels, Layers, Segment, combine
from app.storage.chunks import CorruptChunk, Staging, read_array, read_arrays
from app.storage.database import Database
from core.entries import Entries
from core.ids import STRIPES, Ids

FORMAT = 1
# Smaller blocks share a part, which saves a query each. A reader of one block fetches little else.
PART_BYTES = 128 * 1024
_LABEL_ARRAYS = ("hashes", "text", "offsets", "order", "counts")


def write_blocks(staged: Staging, segment: Segment) -> None:
    """The index has a line for each block: its entries, part and offset, then its `Packing`."""
    index = np.zeros((STRIPES, STRIPES, 3 + len(Packing._fields)), np.int64)
    first_rows, first_columns = segment.rows.ids.stripe_starts, segment.columns.ids.stripe_starts
    part, pending = 0, bytearray()
    for i, j in BLOCKS:
        entries = segment.block(i, j)
        if len(entries.values):
            data, packing = encode_block(entries, int(first_rows[i]), int(first_columns[j]))
            index[i, j] = (len(entries.values), part, len(pending), *packing)
            pending += data
        if len(pending) >= PART_BYTES or (pending and (i, j) == BLOCKS[-1]):
            staged.write(f"entries.{part}", np.frombuffer(pending, np.uint8))
            part, pending = part + 1, bytearray()
    staged.write("format", np.array([FORMAT], np.int32))
    staged.write("index", _narrowed(index))


def write_labels(staged: Staging, rows: Labels, columns: Labels) -> None:
    for side, labels in (("rows", rows), ("columns", columns)):
        ids = labels.ids
        text = np.frombuffer(ids.text, np.uint8)
        arrays = (ids.hashes, text, _narrowed(ids.offsets), _narrowed(labels.order), _narrowed(labels.counts))
        staged.write_all({f"{side}.{name}": array for name, array in zip(_LABEL_ARRAYS, arrays, strict=True)})


class StoredSegment:
    """Holds a segment's ids, and fetches each block when it is asked for. Threads may share it."""

    def __init__(self, database: Database, bundle_id: int) -> None:
        self.database, self.bundle_id = database, bundle_id
        stored_format = int(read_array(database, bundle_id, "format")[0])
        if stored_format != FORMAT:
            detail = (
                f"The matrix is stored in format {stored_format}, and this release reads format {FORMAT}."
            )
            raise CorruptChunk(500, "corrupt_data", detail)
        names = [f"{side}.{name}" for side in ("rows", "columns") for name in _LABEL_ARRAYS]
        arrays = read_arrays(database, bundle_id, ["index", *names])
        self.rows, self.columns = _labels(arrays, "rows"), _labels(arrays, "columns")
        self.size = int(arrays["index"][:, :, 0].sum(dtype=np.int64))
        self._index = arrays["index"].tolist()
        self._first_rows, self._first_columns = self.rows.ids.stripe_starts, self.columns.ids.stripe_starts
        self._last_part = (-1, np.empty(0, np.uint8))

    def block(self, i: int, j: int) -> Entries:
        count, part, offset, *packing = self._index[i][j]
        if not count:
            return NO_ENTRIES
        number, data = self._last_part
        if number != part:
            data = read_array(self.database, self.bundle_id, f"entries.{part}")
            self._last_part = (part, data)
        firsts = int(self._first_rows[i]), int(self._first_columns[j])
        return decode_block(data[offset:], count, Packing(*packing), *firsts)


def _labels(arrays: dict[str, np.ndarray], side: str) -> Labels:
    hashes, text, offsets, order, counts = (arrays[f"{side}.{name}"] for name in _LABEL_ARRAYS)
    return Labels(
        Ids(hashes, text, offsets.astype(np.int64)), order.astype(np.int64), counts.astype(np.int64)
    )


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype(np.min_scalar_type(-int(np.abs(numbers).max(initial=0)) - 1))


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
