"""A revision is a stack of segments, each holding the entries of one change.

The newest entry of a pair counts. Each segment has its own ids, so it never changes when a later one brings
more. An id's shard follows from its hash alone, so block (i, j) of a revision needs only block (i, j) of each
segment.

A segment's *repeats* are the observations that it adds to a pair's earlier ones, or that it has several of.
Any other entry is its pair's only observation, so it costs nothing more to store.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from core.changes import NO_CHANGES, Block, Changes, collapse, has_value
from core.entries import Entries, concatenate, contains, take
from core.ids import SHARDS, Ids
from core.observations import keys_of, removals, since_removal, with_repeats


@dataclass(frozen=True)
class Labels:
    """The row ids or the column ids of a segment, with their order of upload and their counts of entries."""

    ids: Ids
    # Sorting by this gives the order in which the ids were uploaded.
    order: np.ndarray
    # How many entries each id gained in this segment. A grid's blank line has a total of 0 over all segments.
    counts: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + self.order.nbytes + self.counts.nbytes

    def take(self, positions: np.ndarray) -> "Labels":
        return Labels(self.ids.take(positions), self.order[positions], self.counts[positions])

    def filled(self) -> "Labels":
        """Return the labels without the ids that have no entries."""
        return self if self.counts.all() else self.take(np.flatnonzero(self.counts))

    def upload_order(self) -> np.ndarray:
        return np.argsort(self.order, kind="stable")


def combine(sides: Sequence[Labels]) -> Labels:
    """Return every id of several segments, ordered by first appearance, with its counts summed."""
    if len(sides) == 1:
        return sides[0]
    ids = reduce(Ids.union, [side.ids for side in reversed(sides)])
    order = np.full(len(ids), -1, np.int64)
    counts = np.zeros(len(ids), np.int64)
    placed = 0
    for side in sides:
        positions = ids.find_hashes(side.ids.hashes)
        counts[positions] += side.counts
        fresh = positions[side.upload_order()]
        fresh = fresh[order[fresh] < 0]
        order[fresh] = np.arange(placed, placed + len(fresh))
        placed += len(fresh)
    return Labels(ids, order, counts)


class Segment(Protocol):
    """The entries that one change wrote or removed. A removal has the value NaN, which no upload can hold."""

    @property
    def rows(self) -> Labels: ...

    @property
    def columns(self) -> Labels: ...

    @property
    def has_times(self) -> bool: ...

    @property
    def has_actions(self) -> bool: ...

    @property
    def has_repeats(self) -> bool: ...

    @property
    def size(self) -> int:
        """An upper bound on the number of entries and repeats."""
        ...

    @property
    def filled_blocks(self) -> list[int]:
        """The indices in `BLOCKS` of the blocks that may have entries, in ascending order."""
        ...

    def block(self, i: int, j: int, /) -> Entries: ...

    def timed_block(self, i: int, j: int, /) -> Changes: ...

    def repeats(self, i: int, j: int, /) -> Changes: ...


@dataclass(frozen=True)
class UnstoredSegment:
    """A segment that is held in memory."""

    rows: Labels
    columns: Labels
    blocks: Sequence[Entries]
    times: Sequence[np.ndarray] | None = None
    actions: Sequence[np.ndarray] | None = None
    repeated: Sequence[Changes] | None = None

    @property
    def has_times(self) -> bool:
        return self.times is not None

    @property
    def has_actions(self) -> bool:
        return self.actions is not None

    @property
    def has_repeats(self) -> bool:
        return any(len(block.values) for block in self.repeated or ())

    @property
    def size(self) -> int:
        return sum(len(block.values) for blocks in (self.blocks, self.repeated or ()) for block in blocks)

    @property
    def filled_blocks(self) -> list[int]:
        return [number for number, block in enumerate(self.blocks) if len(block.values)]

    def block(self, i: int, j: int) -> Entries:
        return self.blocks[i * SHARDS + j]

    def timed_block(self, i: int, j: int) -> Changes:
        extras = (own[i * SHARDS + j] if own else None for own in (self.times, self.actions))
        return Changes.of(self.block(i, j), *extras)

    def repeats(self, i: int, j: int) -> Changes:
        return self.repeated[i * SHARDS + j] if self.repeated else NO_CHANGES


class Layers:
    """Several segments, oldest first, read as one.

    Entries of an id that is not among `rows` or `columns` are left out. So are removals, unless
    `keep_removals` is set because the result will itself lie on older segments.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        rows: Labels | None = None,
        columns: Labels | None = None,
        keep_removals: bool = False,
    ) -> None:
        self.segments = list(segments)
        self.rows = rows or combine([segment.rows for segment in segments])
        self.columns = columns or combine([segment.columns for segment in segments])
        self.has_times = any(segment.has_times for segment in segments)
        self.has_actions = any(segment.has_actions for segment in segments)
        self.has_repeats = any(segment.has_repeats for segment in segments)
        self._keep_removals = keep_removals
        self._places = [
            (_places(segment.rows.ids, self.rows.ids), _places(segment.columns.ids, self.columns.ids))
            for segment in segments
        ]

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self.segments)

    @property
    def filled_blocks(self) -> list[int]:
        return sorted(set().union(*(segment.filled_blocks for segment in self.segments)))

    def block(self, i: int, j: int) -> Entries:
        return self._merged([segment.block(i, j) for segment in self.segments])

    def timed_block(self, i: int, j: int) -> Changes:
        return self._merged([segment.timed_block(i, j) for segment in self.segments])

    def repeats(self, i: int, j: int) -> Changes:
        if not self.has_repeats:
            return NO_CHANGES
        repeats = self._moved([segment.repeats(i, j) for segment in self.segments])
        keys = np.sort(keys_of(concatenate(repeats)))
        if len(repeats) == 1 or not len(keys):
            merged = repeats[0]
        else:
            entries = self._moved([segment.timed_block(i, j) for segment in self.segments])
            entries = [take(own, contains(keys, keys_of(own))) for own in entries]
            merged = since_removal(list(map(_as_changes, entries, repeats)))
        return merged if self._keep_removals else take(merged, has_value(merged.values))

    def observations(self, i: int, j: int) -> Changes:
        return with_repeats(self.timed_block(i, j), self.repeats(i, j))

    def changes(self, i: int, j: int) -> Changes:
        """Return what the segments do to the observations of older ones. It needs `keep_removals`."""
        return _as_changes(self.timed_block(i, j), self.repeats(i, j))

    def _moved(self, blocks: list[Block]) -> list[Block]:
        return [_reindexed(block, *places) for block, places in zip(blocks, self._places, strict=True)]

    def _merged(self, blocks: list[Block]) -> Block:
        moved = self._moved(blocks)
        filled = [block for block in moved if len(block.values)]
        # A segment's block is sorted and has each pair once, so a lone one needs no work.
        merged = collapse(filled) if len(filled) > 1 else (filled or moved)[0]
        if len(self.segments) > 1 and not self._keep_removals:
            removed = np.isnan(merged.values)
            if removed.any():
                return take(merged, ~removed)
        return merged


def _as_changes(entries: Changes, repeats: Changes) -> Changes:
    """An entry whose pair has no repeats takes the place of all its earlier observations."""
    alone = take(entries, ~contains(keys_of(repeats), keys_of(entries)))
    return concatenate([removals(alone), alone, repeats])


def _places(own: Ids, wanted: Ids) -> np.ndarray | None:
    """Return the position of each of `own` among `wanted`, or None if the two are the same ids."""
    if own is wanted or np.array_equal(own.hashes, wanted.hashes):
        return None
    return wanted.find_hashes(own.hashes).astype(np.int32)


def _reindexed(entries: Block, rows: np.ndarray | None, columns: np.ndarray | None) -> Block:
    """Map a block to other ids' positions. Both sets of ids are in hash order, so the block stays sorted."""
    if not len(entries.values) or (rows is None and columns is None):
        return entries
    moved = entries._replace(
        rows=entries.rows if rows is None else rows.take(entries.rows),
        columns=entries.columns if columns is None else columns.take(entries.columns),
    )
    known = (moved.rows | moved.columns) >= 0
    return moved if known.all() else take(moved, known)
