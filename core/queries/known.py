"""The entries that a matrix has for each row, or for each column, in a model's positions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from core.entries import Source
from core.ids import SHARDS
from core.model import Axis, Model, oriented
from core.ranker import History, StrengthCurve


@dataclass(frozen=True)
class EntryIndex:
    """Compressed sparse entries: position `first + k` has those from `starts[k]` to `starts[k + 1]`."""

    first: int
    starts: np.ndarray
    others: np.ndarray
    # None where only the pairs are kept, as in an export.
    values: np.ndarray | None
    # An export with a ranker holds strengths in place of the values.
    strengths: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in vars(self).values())

    def of(self, position: int) -> tuple[np.ndarray, np.ndarray | None]:
        """An id's positions on the other side, and its values."""
        span = slice(*self.starts[position - self.first : position - self.first + 2])
        return self.others[span], None if self.values is None else self.values[span]

    def values_at(self, positions: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Each pair's value, or NaN. An id's `others` ascend, so this is a binary search for all pairs."""
        assert self.values is not None
        if not len(self.others):
            return np.full(len(others), np.nan, np.float32)
        low, end = self.starts[positions - self.first], self.starts[positions - self.first + 1]
        for power in range(int((end - low).max()).bit_length() - 1, -1, -1):
            ahead = low + (1 << power)
            low = np.where((ahead < end) & (self.others.take(ahead, mode="clip") <= others), ahead, low)
        found = (low < end) & (self.others.take(low, mode="clip") == others)
        return np.where(found, self.values.take(low, mode="clip"), np.float32("nan"))

    def history(self, position: int, signal: StrengthCurve) -> History:
        """An id's entries with their strengths, as a ranker reads them."""
        others, values = self.of(position)
        if values is not None:
            return History(others, signal.strength(values))
        assert self.strengths is not None, "an import with a ranker is checked for them"
        return History(others, self.strengths[self.starts[position - self.first] :][: len(others)])

    def transposed(self, other_count: int) -> Self:
        """The same pairs and strengths, indexed by the other side."""
        own = np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32) + self.first, np.diff(self.starts))
        grouped = _grouped(self.others, own, self.strengths, 0, other_count)
        return type(self)(0, grouped.starts, grouped.others, None, grouped.values)


# Gives the entries of a shard of rows, or None if the version was imported without them.
KnownShards = Callable[[int], EntryIndex | None]


def index_known(source: Source, model: Model, axis: Axis, shards: Sequence[int]) -> EntryIndex:
    """Index consecutive shards of rows (or columns), without outliers. Only their blocks are read."""
    row_places = model.rows.ids.find_hashes(source.rows.hashes).astype(np.int32)
    column_places = model.columns.ids.find_hashes(source.columns.hashes).astype(np.int32)
    blocks = sorted(oriented(axis, own, other) for own in shards for other in range(SHARDS))
    parts = [source.block(i, j) for i, j in blocks]
    rows = np.concatenate([row_places[part.rows] for part in parts])
    columns = np.concatenate([column_places[part.columns] for part in parts])
    values = np.concatenate([part.values for part in parts])
    usable = (rows >= 0) & (columns >= 0) & model.admits(values, columns)
    own, others = oriented(axis, rows[usable], columns[usable])
    starts = oriented(axis, model.rows, model.columns)[0].ids.shard_starts
    return _grouped(own, others, values[usable], int(starts[shards[0]]), int(starts[shards[-1] + 1]))


def _grouped(
    own: np.ndarray, others: np.ndarray, values: np.ndarray | None, first: int, end: int
) -> EntryIndex:
    order = np.argsort(own, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(own - first, minlength=end - first)))
    return EntryIndex(first, starts, others[order], None if values is None else values[order])
