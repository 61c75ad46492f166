"""How finely the engine divides a matrix, which is how many tasks can run at once.

A band is a run of ids whose hashes begin alike: a shard, or an equal part of one. A band of rows meets a
band of columns in a cell. Their number comes from the matrix alone, so no result depends on the machine.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from core.entries import Entries, Source
from core.ids import SHARDS

MOST_BANDS = 256
# The bands double for as long as an average one keeps this many entries, a millisecond's work.
LEAST_IN_BAND = 350_000
# With more entries than this, a band of rows is grouped afresh for each pass. That saves 8 bytes an entry,
# and costs a pass 3 ns an entry.
MOST_KEPT_BY_ROW = 4_000_000


@dataclass(frozen=True, eq=False)
class Bands:
    count: int
    # For rows and for columns: band b has the positions from `starts[b]` up to `starts[b + 1]`.
    starts: tuple[np.ndarray, np.ndarray]

    @staticmethod
    def of(source: Source) -> "Bands":
        count = SHARDS
        while count < MOST_BANDS and source.entry_count >= LEAST_IN_BAND * 2 * count:
            count *= 2
        return Bands(count, (source.rows.run_starts(count), source.columns.run_starts(count)))

    @property
    def per_shard(self) -> int:
        return self.count // SHARDS

    def within(self, first: int, end: int) -> range:
        """The bands of a run of shards."""
        return range(first * self.per_shard, end * self.per_shard)

    def cells(self, block: Entries) -> np.ndarray:
        """Each entry's cell, counted row by row within its block."""
        rows, columns = self._places
        return rows.take(block.rows) * np.uint16(self.per_shard) + columns.take(block.columns)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Each id's band within its shard. An unknown id, one past the last, is in the first."""
        places = np.arange(self.count) % self.per_shard
        return [np.append(places.repeat(np.diff(starts)), 0).astype(np.uint16) for starts in self.starts]
