"""What an executor offers. `LocalExecutor` uses threads; the service has one that uses Dask."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from core.data.bands import Bands
from core.entries import Entries
from core.kernels.arguments import Grouped
from core.likelihood import Likelihood
from core.split import Data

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
        """The columns' buffer, which is always at hand."""

    def arrays(self) -> tuple[np.ndarray, np.ndarray]: ...

    def copy(self) -> "Buffers": ...

    def assign(self, other: Any) -> None:
        """Take the values of other buffers of the same shape."""


class Executor(Protocol):
    # Of the entries last loaded.
    bands: Bands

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
        """Run a pass over every cell, no two at once that share a band. `order` varies the sequence."""

    def side(self, kernel: Callable[..., None], side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        """Run `kernel(grouped training entries, *own, *args)` for each band of rows, or of columns.

        The arrays in `own` have a line for each id; the kernel gets its band's lines and may change them.
        """

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The function's result for each item, worked out in this process, perhaps on several threads."""

    def score(self, buffers: Any, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        """The sums of `score_blocks`, added cell by cell."""

    def shard(self, part: Part, shard: int) -> Entries:
        """A part's entries in one shard of rows, in block order."""
        ...

    def pattern(self, side: int, band: int) -> Grouped:
        """The training pairs of a band of rows, or of columns, with no values."""

    def count(self, part: Part) -> int: ...

    def sample(self, part: Part, every: int) -> Entries:
        """Every so many of a part's entries, in block order, standardised."""
