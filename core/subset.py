"""Some of a matrix's entries, as a matrix of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from core.entries import NO_TIME, Entries, Source, time_range
from core.ids import SHARDS

BLOCKS = [(i, j) for i in range(SHARDS) for j in range(SHARDS)]
# A job reads its data several times, so a subset with at most this many entries caches its blocks.
MOST_CACHED = 1_500_000

# A selection reads a block and marks its chosen entries. It is pickled for a cluster's workers.
Selection = Callable[[int, int], tuple[Entries, np.ndarray]]


class Subset:
    def __init__(self, source: Source, select: Selection, used: list[np.ndarray], size: int) -> None:
        """`used` says, for each side, which of the source's ids it has. Entries of others are left out."""
        self.source, self.select, self.entry_count, self.time_range = source, select, size, time_range(source)
        self.rows = source.rows.take(np.flatnonzero(used[0]))
        self.columns = source.columns.take(np.flatnonzero(used[1]))
        self._places = [np.where(own, np.cumsum(own) - 1, -1).astype(np.int32) for own in used]
        self._cache: dict[tuple[int, int], Entries] = {}

    @staticmethod
    def of(source: Source, select: Selection) -> "Subset":
        """Make the subset of the chosen entries. It has only the ids that they use."""
        used, size = [np.zeros(len(ids), bool) for ids in (source.rows, source.columns)], 0
        for place in BLOCKS:
            block, chosen = select(*place)
            used[0][block.rows[chosen]] = used[1][block.columns[chosen]] = True
            size += int(np.count_nonzero(chosen))
        return Subset(source, select, used, size)

    def among(self, used: list[np.ndarray]) -> "Subset":
        """Narrow the subset to the entries whose row and column are both marked in `used`."""
        subset = Subset(self.source, self.select, used, self.entry_count)
        subset.entry_count = sum(len(subset.block(*place).values) for place in BLOCKS)
        return subset

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache out of a pickle, since a worker reads its own blocks."""
        return vars(self) | {"_cache": {}}

    def block(self, i: int, j: int, /) -> Entries:
        block = self._cache.get((i, j)) or self._read(i, j)[0]
        if self.entry_count <= MOST_CACHED:
            self._cache[i, j] = block
        return block

    def block_times(self, i: int, j: int, /) -> np.ndarray:
        return timed_block(self, i, j)[1]

    def _read(self, i: int, j: int) -> tuple[Entries, np.ndarray]:
        """Read a block, and the index of each of its entries in the source's block."""
        block, is_chosen = self.select(i, j)
        chosen = np.flatnonzero(is_chosen)
        rows, columns = (self._places[side][block[side][chosen]] for side in (0, 1))
        used = np.minimum(rows, columns) >= 0
        return Entries(rows[used], columns[used], block.values[chosen[used]]), chosen[used]


def timed_block(source: Source, i: int, j: int) -> tuple[Entries, np.ndarray]:
    """Read a block, and the time of each of its entries."""
    if time_range(source) is None:
        return (block := source.block(i, j)), np.full(len(block.values), NO_TIME)
    if not isinstance(source, Subset):
        return source.block(i, j), source.block_times(i, j)  # type: ignore[attr-defined]
    block, chosen = source._read(i, j)
    return block, source.source.block_times(i, j)[chosen]  # type: ignore[attr-defined]
