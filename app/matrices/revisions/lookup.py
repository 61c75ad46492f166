"""What a revision holds for some ids and pairs, found without combining its segments."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from app.matrices.revisions.blocks import Timed
from app.matrices.revisions.layers import Labels
from app.matrices.revisions.stored import StoredSegment
from core.entries import NO_TIME, pair_keys
from core.ids import SHARD_SHIFT, SHARDS, Ids


class SideLookup:
    """Each id's position in each segment, or -1, and its number of entries."""

    def __init__(self, sides: Sequence[Labels], ids: Ids) -> None:
        self.places = [side.ids.match(ids) for side in sides]
        self.shards = (ids.hashes >> np.uint64(SHARD_SHIFT)).astype(np.uint8)
        self.counts = np.zeros(len(ids), np.int64)
        for side, places in zip(sides, self.places, strict=True):
            found = places >= 0
            self.counts[found] += side.counts[places[found]]


class Lookup:
    def __init__(self, segments: Sequence[StoredSegment], rows: Ids, columns: Ids) -> None:
        self._segments = segments
        self.rows = SideLookup([segment.rows for segment in segments], rows)
        self.columns = SideLookup([segment.columns for segment in segments], columns)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> Timed:
        """For pairs that are grouped by block. The value is NaN where there is no entry."""
        found = Timed(rows, columns, np.full(len(rows), np.nan, np.float32), np.full(len(rows), NO_TIME))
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
    found: Timed, asked: np.ndarray, keys: np.ndarray, segment: StoredSegment, block: tuple[int, int]
) -> np.ndarray:
    """Fill in those of the `asked` that one block has, and return them."""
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
