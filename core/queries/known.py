"""The entries that a matrix has for each row, or for each column, in a model's positions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from core.actions import weighted
from core.changes import Changes
from core.entries import Entries, Source, concatenate, take, time_range
from core.history import History, Log
from core.ids import SHARDS
from core.model import Axis, Model, oriented
from core.observations import action_counts, observations, ranges, runs
from core.ranker import Ranker

ENDS: tuple[Literal["left", "right"], ...] = ("left", "right")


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
    # The rows' observations, if a ranker reads them. Without `values`, theirs are strengths too.
    observed: Changes | None = None

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in (*vars(self).values(), *(self.observed or ())))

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

    def observations(self, rows: np.ndarray) -> Changes:
        """The observations of some rows, which ascend. If none are kept, each entry is one."""
        if self.observed is not None:
            firsts, ends = (self.observed.rows.searchsorted(rows.astype(np.int32), end) for end in ENDS)
            return take(self.observed, ranges(firsts, ends - firsts))
        assert self.values is not None
        firsts, ends = self.starts[rows - self.first], self.starts[rows - self.first + 1]
        chosen, owners = ranges(firsts, ends - firsts), rows.astype(np.int32).repeat(ends - firsts)
        return Changes.of(Entries(owners, self.others[chosen], self.values[chosen]))

    def history(self, position: int, ranker: Ranker) -> History:
        """An id's entries with their strengths, as a ranker reads them."""
        (others, values), log, signal = self.of(position), None, ranker.signal
        if self.observed is not None and ranker.reads_order:
            own = self.observations(np.array([position]))
            _, log = Log.of(own if values is None else signal.each(own))
        if values is not None:
            return History(others, signal.signed(values), log)
        assert self.strengths is not None, "an import with a ranker is checked for them"
        return History(others, self.strengths[self.starts[position - self.first] :][: len(others)], log)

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
    counted = weighted(source, model.ranker.signal.actions if model.ranker else None)
    rows, columns, values = concatenate([counted.block(i, j) for i, j in blocks])
    rows, columns = row_places[rows], column_places[columns]
    usable = (rows >= 0) & (columns >= 0) & model.admits(values, columns)
    own, others = oriented(axis, rows[usable], columns[usable])
    starts = oriented(axis, model.rows, model.columns)[0].ids.shard_starts
    index = _grouped(own, others, values[usable], int(starts[shards[0]]), int(starts[shards[-1] + 1]))
    if axis != "row" or not reads_observations(model) or not (time_range(source) or action_counts(source)):
        return index
    every = concatenate([observations(source, i, j) for i, j in blocks])
    usable = usable.repeat(runs(every.rows, every.columns)[1])
    every = take(every._replace(rows=row_places[every.rows], columns=column_places[every.columns]), usable)
    return replace(index, observed=take(every, np.argsort(every.rows, kind="stable")))


def reads_observations(model: Model) -> bool:
    """Whether a model's answers depend on more than each pair's value: on repeats, order or actions."""
    return bool(model.levels or (model.ranker and (model.ranker.reads_order or model.ranker.signal.actions)))


def _grouped(
    own: np.ndarray, others: np.ndarray, values: np.ndarray | None, first: int, end: int
) -> EntryIndex:
    order = np.argsort(own, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(own - first, minlength=end - first)))
    return EntryIndex(first, starts, others[order], None if values is None else values[order])
