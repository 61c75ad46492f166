"""Some of a matrix's entries, as a matrix of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from core.changes import Block, Changes
from core.entries import Entries, Source, is_symmetric, take, time_range
from core.ids import SHARDS
from core.observations import action_counts, duplicates_rule, observation_count, observations, runs

BLOCKS = [(i, j) for i in range(SHARDS) for j in range(SHARDS)]
# A job reads its data several times, so a subset with at most this many entries caches its blocks.
MOST_CACHED = 1_500_000

# A selection reads a block and marks its chosen entries. It is pickled for a cluster's workers.
Selection = Callable[[int, int], tuple[Entries, np.ndarray]]


class Subset:
    def __init__(self, source: Source, select: Selection | None, used: list[np.ndarray], size: int) -> None:
        """`used` says, for each side, which of the source's ids it has. Entries of others are left out."""
        self.source, self.select, self.entry_count, self.time_range = source, select, size, time_range(source)
        self.rule, self.action_counts = duplicates_rule(source), action_counts(source)
        self.symmetric = is_symmetric(source)
        # Where pairs with several observations are left out, this counts too many.
        self.observation_count = observation_count(source) - source.entry_count + size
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
        subset.observation_count += subset.entry_count - self.entry_count
        return subset

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache out of a pickle, since a worker reads its own blocks."""
        return vars(self) | {"_cache": {}}

    def block(self, i: int, j: int, /) -> Entries:
        if (block := self._cache.get((i, j))) is None:
            block = self._moved(take(*self.select(i, j)) if self.select else self.source.block(i, j))
        if self.entry_count <= MOST_CACHED:
            self._cache[i, j] = block
        return block

    def observations(self, i: int, j: int, /) -> Changes:
        observed = observations(self.source, i, j)
        if self.select:
            observed = take(observed, self.select(i, j)[1].repeat(runs(observed.rows, observed.columns)[1]))
        return self._moved(observed)

    def _moved(self, block: Block) -> Block:
        rows, columns = (self._places[side][block[side]] for side in (0, 1))
        return take(block._replace(rows=rows, columns=columns), np.minimum(rows, columns) >= 0)
