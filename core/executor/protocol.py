"""The executor, through which algorithms reach entries, and the way it divides a matrix between tasks.

`LocalExecutor` uses threads, and the service has one that uses Dask.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

from core.changes import Changes
from core.entries import Entries, Source
from core.ids import SHARDS
from core.kernels.arguments import Grouped
from core.likelihood import Likelihood
from core.split import Data

MOST_SUBSHARDS = 256
# The subshards double for as long as an average one keeps this many entries, a millisecond's work.
LEAST_IN_SUBSHARD = 350_000
# With more entries than this, a subshard of rows is grouped afresh for each pass. That saves 8 bytes an
# entry, and costs a pass 3 ns an entry.
MOST_KEPT_BY_ROW = 4_000_000


@dataclass(frozen=True, eq=False)
class Subshards:
    """The division of both sides into subshards, which sets how many tasks can run at once.

    A subshard is a run of ids whose hashes begin alike: a shard or, in a large matrix, an equal part of one.
    A subshard of rows meets one of columns in a subblock. Their number depends on the matrix alone, so no
    result depends on the machine.
    """

    count: int
    # For rows and for columns: subshard b has the positions from `starts[b]` up to `starts[b + 1]`.
    starts: tuple[np.ndarray, np.ndarray]

    @staticmethod
    def of(source: Source) -> "Subshards":
        count = SHARDS
        while count < MOST_SUBSHARDS and source.entry_count >= LEAST_IN_SUBSHARD * 2 * count:
            count *= 2
        return Subshards(count, (source.rows.run_starts(count), source.columns.run_starts(count)))

    @property
    def per_shard(self) -> int:
        return self.count // SHARDS

    def within(self, first: int, end: int) -> range:
        """The subshards of a run of shards."""
        return range(first * self.per_shard, end * self.per_shard)

    def subblocks(self, block: Entries) -> np.ndarray:
        """Each entry's subblock, counted row by row within its block."""
        rows, columns = self._places
        return rows.take(block.rows) * np.uint16(self.per_shard) + columns.take(block.columns)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Each id's subshard within its shard. An unknown id, one past the last, is in the first."""
        places = np.arange(self.count) % self.per_shard
        return [np.append(places.repeat(np.diff(starts)), 0).astype(np.uint16) for starts in self.starts]


Part = Literal["training", "validation", "test", "withheld", "all"]
ROWS, COLUMNS = 0, 1


@dataclass(frozen=True, eq=False)
class Division:
    """All that a worker needs to divide and order its blocks as any other would."""

    split_seed: int
    limits: np.ndarray
    # Hashes of pairs that train although the split would hold them out.
    forced: np.ndarray
    order_seed: int


class Buffers(Protocol):
    """A buffer for rows and one for columns, held next to the entries."""

    @property
    def columns(self) -> np.ndarray:
        """The columns' buffer, which is always in this process."""

    def arrays(self) -> tuple[np.ndarray, np.ndarray]: ...

    def copy(self) -> "Buffers": ...

    def assign(self, other: Any) -> None:
        """Take the values of other buffers of the same shape."""


class Executor(Protocol):
    # Of the entries last loaded.
    subshards: Subshards

    def load(self, data: Data) -> None:
        """Read the entries, in place of any read before. Until `divide`, all are training entries."""

    def divide(self, division: Division) -> None: ...

    def standardise(self, likelihood: Likelihood) -> None: ...

    def revalue(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        """Replace every value by a function of it, which must be one that can be pickled."""
        ...

    def train_on_all(self) -> None:
        """From now on, the training part is every entry of the matrix."""

    def hold(self, rows: np.ndarray, columns: np.ndarray) -> Buffers:
        """Hand over two buffers; the arrays belong to the executor from then on."""

    def epoch(
        self, kernel: Callable[..., None], buffers: Any, *args: Any, part: Part, order: int = 0
    ) -> None:
        """Run a pass over every subblock, never two at once in one subshard. `order` varies the sequence."""

    def side(self, kernel: Callable[..., None], side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        """Run `kernel(grouped training entries, *own, *args)` for each subshard of rows, or of columns.

        The arrays in `own` have a line for each id. The kernel gets its subshard's lines and may change them.
        """

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Map a function over items in this process, perhaps on several threads."""

    def score(self, buffers: Any, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        """Return the sums of `score_blocks`, added up in the order of the subblocks."""

    def shard(self, part: Part, shard: int) -> Entries:
        """A part's entries in one shard of rows, in block order."""
        ...

    def observations(self, shard: int) -> Changes:
        """The observations of the training pairs in one shard of rows, in block order, with raw values."""
        ...

    def pairs(self, side: int, subshard: int) -> Grouped:
        """The training pairs of a subshard of rows, or of columns, with no values."""

    def count(self, part: Part) -> int: ...

    def sample(self, part: Part, every: int) -> Entries:
        """Return every n-th entry of a part, in block order, with the values as they now are."""
