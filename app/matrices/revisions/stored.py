"""Writing a segment to the database, and reading a stored revision as the engine's `Source`.

Each segment is a bundle of arrays: its ids, its blocks packed into parts, and an index of the blocks. Times,
actions and repeats have parts and indexes of their own, so they are read only when they are needed.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from app.matrices import store
from app.matrices.revisions.blocks import (
    BLOCKS,
    ActionPacking,
    Packing,
    TimePacking,
    decode_actions,
    decode_block,
    decode_times,
    encode_actions,
    encode_block,
    encode_times,
)
from app.matrices.revisions.layers import Labels, Layers, Segment, combine
from app.matrices.revisions.statistics import DistinctCounts
from app.storage.chunks import CorruptChunk, SmallBundle, Staging, read_array, read_bundles
from app.storage.database import Database
from core.changes import NO_CHANGES, NO_ENTRIES, Changes
from core.entries import Entries, pair_keys
from core.ids import SHARD_SHIFT, SHARDS, Ids
from core.observations import Duplicates
from core.table import TableField, fields_of

# Format 1 had no actions and no repeats.
FORMAT = 2
# Smaller blocks share a part, which saves a query each. A reader of one block fetches little else.
PART_BYTES = 128 * 1024
_LABEL_ARRAYS = ("hashes", "text", "offsets", "order", "counts")
_OPENING_ARRAYS = ("index", *(f"{side}.{name}" for side in ("rows", "columns") for name in _LABEL_ARRAYS))
Writable = Staging | SmallBundle


def most_bytes(segment: Segment) -> int:
    """Return an upper bound on the segment's stored size, not counting its indexes."""
    return 24 * segment.size + segment.rows.nbytes + segment.columns.nbytes


class _PartWriter:
    """Packs encoded blocks into parts. Its index gives each block's entry count, part, offset and packing."""

    def __init__(self, staged: Writable, name: str, packing_size: int) -> None:
        self._staged, self._name = staged, name
        self._index = np.zeros((SHARDS, SHARDS, 3 + packing_size), np.int64)
        self._part, self._pending = 0, bytearray()

    def add(self, i: int, j: int, count: int, data: bytes, packing: tuple[int, ...]) -> None:
        if len(self._pending) >= PART_BYTES:
            self._flush()
        self._index[i, j] = (count, self._part, len(self._pending), *packing)
        self._pending += data

    def finish(self) -> None:
        self._flush()
        self._staged.write(_index_name(self._name), _narrowed(self._index))

    def _flush(self) -> None:
        self._staged.write(f"{self._name}.{self._part}", np.frombuffer(self._pending, np.uint8))
        self._part, self._pending = self._part + 1, bytearray()


def _index_name(name: str) -> str:
    return "index" if name == "entries" else f"{name}.index"


def write_blocks(staged: Writable, segment: Segment) -> None:
    has_extras = segment.has_times or segment.has_actions
    _write_table(staged, segment, "", segment.timed_block if has_extras else segment.block)
    if segment.has_repeats:
        _write_table(staged, segment, "repeats.", segment.repeats)
    flags = segment.has_times, segment.has_actions, segment.has_repeats
    staged.write("format", np.array([FORMAT, *flags], np.int32))


def _write_table(
    staged: Writable, segment: Segment, prefix: str, read: Callable[[int, int], Entries | Changes]
) -> None:
    first_rows, first_columns = segment.rows.ids.shard_starts, segment.columns.ids.shard_starts
    entries, times, actions = (
        _PartWriter(staged, prefix + name, len(packing._fields))
        for name, packing in (("entries", Packing), ("times", TimePacking), ("actions", ActionPacking))
    )
    for i, j in (BLOCKS[number] for number in segment.filled_blocks):
        if count := len((block := read(i, j)).values):
            entries.add(
                i, j, count, *encode_block(Entries(*block[:3]), int(first_rows[i]), int(first_columns[j]))
            )
            if segment.has_times and isinstance(block, Changes):
                times.add(i, j, count, *encode_times(block.times))
            if segment.has_actions and isinstance(block, Changes):
                actions.add(i, j, count, *encode_actions(block.actions))
    for writer in (entries, *[times] * segment.has_times, *[actions] * segment.has_actions):
        writer.finish()


def write_labels(staged: Writable, rows: Labels, columns: Labels) -> None:
    for side, labels in (("rows", rows), ("columns", columns)):
        ids = labels.ids
        text = np.frombuffer(ids.text, np.uint8)
        arrays = (ids.hashes, text, _narrowed(ids.offsets), _narrowed(labels.order), _narrowed(labels.counts))
        for name, array in zip(_LABEL_ARRAYS, arrays, strict=True):
            staged.write(f"{side}.{name}", array)


class StoredSegment:
    """Holds a segment's ids, and fetches each block when it is asked for. Threads may share it."""

    def __init__(self, database: Database, bundle_id: int, fetched: dict[str, np.ndarray]) -> None:
        self.database, self.bundle_id = database, bundle_id

        def array(name: str) -> np.ndarray:
            return fetched[name] if name in fetched else read_array(database, bundle_id, name)

        # Earlier releases wrote fewer flags.
        stored_format, *flags = array("format").tolist()
        if not 1 <= stored_format <= FORMAT:
            detail = f"The matrix has format {stored_format}, and this release reads up to format {FORMAT}."
            raise CorruptChunk(500, "corrupt_data", detail)
        arrays = {name: array(name) for name in _OPENING_ARRAYS}
        self.rows, self.columns = _labels(arrays, "rows"), _labels(arrays, "columns")
        self.has_times, self.has_actions, self.has_repeats = map(bool, [*flags, 0, 0, 0][:3])
        self.filled_blocks = np.flatnonzero(arrays["index"][:, :, 0]).tolist()
        self._indexes = {"entries": arrays["index"]}
        self._last_parts: dict[str, tuple[int, np.ndarray]] = {}

    @cached_property
    def size(self) -> int:
        names = ["entries", *["repeats.entries"] * self.has_repeats]
        return sum(int(self._index(name)[:, :, 0].sum(dtype=np.int64)) for name in names)

    def block(self, i: int, j: int, prefix: str = "") -> Entries:
        if not self._index(name := f"{prefix}entries")[i, j, 0]:
            return NO_ENTRIES
        firsts = int(self.rows.ids.shard_starts[i]), int(self.columns.ids.shard_starts[j])
        data, count, packing = self._stored(name, i, j)
        return decode_block(data, count, Packing(*packing), *firsts)

    def timed_block(self, i: int, j: int, prefix: str = "") -> Changes:
        if not len((block := self.block(i, j, prefix)).values):
            return NO_CHANGES
        if not self.has_actions:
            return Changes.of(block, self.block_times(i, j, prefix))
        data, count, packing = self._stored(f"{prefix}actions", i, j)
        return Changes.of(
            block, self.block_times(i, j, prefix), decode_actions(data, count, ActionPacking(*packing))
        )

    def repeats(self, i: int, j: int) -> Changes:
        return self.timed_block(i, j, "repeats.") if self.has_repeats else NO_CHANGES

    def block_times(self, i: int, j: int, prefix: str = "") -> np.ndarray | None:
        if not self.has_times:
            return None
        data, count, packing = self._stored(f"{prefix}times", i, j)
        return decode_times(data, count, TimePacking(*packing))

    def _stored(self, name: str, i: int, j: int) -> tuple[np.ndarray, int, list[int]]:
        """Return the bytes from a block's start, its number of elements, and its packing."""
        count, part, offset, *packing = self._index(name)[i, j].tolist()
        return self._part(name, part)[offset:], count, packing

    def _index(self, name: str) -> np.ndarray:
        if name not in self._indexes:
            self._indexes[name] = read_array(self.database, self.bundle_id, _index_name(name))
        return self._indexes[name]

    def _part(self, name: str, number: int) -> np.ndarray:
        last = self._last_parts.get(name)
        if last is None or last[0] != number:
            last = number, read_array(self.database, self.bundle_id, f"{name}.{number}")
            self._last_parts[name] = last
        return last[1]


def _labels(arrays: dict[str, np.ndarray], side: str) -> Labels:
    hashes, text, offsets, order, counts = (arrays[f"{side}.{name}"] for name in _LABEL_ARRAYS)
    return Labels(
        Ids(hashes, text, offsets.astype(np.int64)), order.astype(np.int64), counts.astype(np.int64)
    )


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """Return the integers in the smallest signed type that holds them."""
    return numbers.astype(np.min_scalar_type(-int(np.abs(numbers).max(initial=0)) - 1))


class StoredMatrix:
    """A stored revision.

    It holds the ids and reads entries on demand, and pickles as a reference to the revision. A grid's blank
    rows and columns are only in `all_rows` and `all_columns`, since nothing can be learnt about them. The
    segments' ids are combined on first use, so a small change never pays for that.
    """

    def __init__(
        self, database: Database, revision: store.Revision, segments: Sequence[StoredSegment]
    ) -> None:
        self.database, self.revision, self.segments = database, revision, list(segments)
        self.entry_count = revision.entries
        values, times = revision.summary["values"], revision.summary.get("times")
        self.value_range: tuple[float, float] = values["min"], values["max"]
        self.time_range: tuple[int, int] | None = (times[0], times[1]) if times else None
        self.observation_count, self.action_counts = revision.stored_observations, revision.actions
        self.symmetric = revision.symmetric
        asked = revision.summary.get("read_as", {}).get("duplicates", "latest")
        self.rule: Duplicates = "sum" if revision.kind == "interactions" else asked

    @classmethod
    def open(cls, database: Database, revision_id: int, held: Sequence[StoredSegment] = ()) -> "StoredMatrix":
        """Open a revision. Segments that are among `held` are reused instead of being read again."""
        segments = {segment.bundle_id: segment for segment in held}
        with database.read() as connection:
            revision = store.revision_by_id(connection, revision_id)
            bundle_ids = store.segment_ids(connection, revision_id)
            wanted = [bundle_id for bundle_id in bundle_ids if bundle_id not in segments]
            fetched = read_bundles(connection, wanted, ["format", *_OPENING_ARRAYS])
        segments |= {key: StoredSegment(database, key, arrays) for key, arrays in fetched.items()}
        return cls(database, revision, [segments[bundle_id] for bundle_id in bundle_ids])

    @property
    def value_counts(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Every distinct value and how often it occurs, if they are few enough for the summary to hold."""
        saved = self.revision.summary.get("totals", {}).get("values", {}).get("levels")
        levels = DistinctCounts.load(saved, np.float32)
        return (levels.values, levels.counts * (1 + self.symmetric)) if saved and not levels.gap else None

    @cached_property
    def all_rows(self) -> Labels:
        return combine([segment.rows for segment in self.segments])

    @cached_property
    def all_columns(self) -> Labels:
        return combine([segment.columns for segment in self.segments])

    @cached_property
    def layers(self) -> Layers:
        return Layers(self.segments, self.all_rows.filled(), self.all_columns.filled())

    @property
    def rows(self) -> Ids:
        return self.layers.rows.ids

    @property
    def columns(self) -> Ids:
        return self.layers.columns.ids

    def block(self, i: int, j: int) -> Entries:
        return self.layers.block(i, j)

    def observations(self, i: int, j: int) -> Changes:
        return self.layers.observations(i, j)

    def __reduce__(self) -> tuple[Any, tuple[Database, int]]:
        return StoredMatrix.open, (self.database, self.revision.id)


def table_fields(matrix: StoredMatrix) -> tuple[TableField, ...] | None:
    """Return a table's fields in the order of their upload, or None if the matrix is not a table."""
    if matrix.revision.kind != "table":
        return None
    columns = matrix.columns.texts(matrix.layers.columns.upload_order())
    return fields_of(columns, matrix.revision.summary["read_as"]["categories"])


class SideLookup:
    """For some ids of one side: each one's position in each segment (or -1), shard and number of entries."""

    def __init__(self, sides: Sequence[Labels], ids: Ids) -> None:
        self.places = [side.ids.match(ids) for side in sides]
        self.shards = (ids.hashes >> np.uint64(SHARD_SHIFT)).astype(np.uint8)
        self.counts = np.zeros(len(ids), np.int64)
        for side, places in zip(sides, self.places, strict=True):
            found = places >= 0
            self.counts[found] += side.counts[places[found]]


class Lookup:
    """Finds the entries that a revision holds for given pairs, without combining its segments."""

    def __init__(self, segments: Sequence[StoredSegment], rows: Ids, columns: Ids) -> None:
        self._segments = segments
        self.rows = SideLookup([segment.rows for segment in segments], rows)
        self.columns = SideLookup([segment.columns for segment in segments], columns)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> Changes:
        """Return each pair's value and time. The value is NaN where there is no entry.

        The pairs are positions among the lookup's ids, and must be grouped by block.
        """
        found = Changes.of(Entries(rows, columns, np.full(len(rows), np.nan, np.float32)))
        blocks = self.rows.shards[rows] * SHARDS + self.columns.shards[columns]
        is_open = np.ones(len(rows), bool)
        for k, segment in reversed(list(enumerate(self._segments))):
            own_rows, own_columns = self.rows.places[k][rows], self.columns.places[k][columns]
            asked = np.flatnonzero(is_open & ((own_rows | own_columns) >= 0))
            keys = pair_keys(own_rows[asked], own_columns[asked])
            starts = np.flatnonzero(np.diff(blocks[asked].astype(np.int32), prepend=-1, append=-1))
            for start, end in pairwise(starts.tolist()):
                block = divmod(int(blocks[asked[start]]), SHARDS)
                is_open[_fill(found, asked[start:end], keys[start:end], segment, block)] = False
        return found


def _fill(
    found: Changes, asked: np.ndarray, keys: np.ndarray, segment: StoredSegment, block: tuple[int, int]
) -> np.ndarray:
    """Copy into `found` the entries that one block has for the indices `asked`, and return those indices."""
    stored = segment.block(*block)
    if not len(stored.values):
        return asked[:0]
    stored_keys = pair_keys(stored.rows, stored.columns)
    places = stored_keys.searchsorted(keys)
    hits = stored_keys.take(places, mode="clip") == keys
    asked, places = asked[hits], places[hits]
    found.values[asked] = stored.values[places]
    if len(asked) and (times := segment.block_times(*block)) is not None:
        found.times[asked] = times[places]
    return asked
