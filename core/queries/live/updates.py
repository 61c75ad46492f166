"""The pairs that have changed since a model was trained, and their effect on its vectors and popularity."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.changes import has_value
from core.entries import contains, take, values_at
from core.model import AXES, Folded, Model
from core.ranker import STEADYING, Popularity, Ranker, Recency, fading

LOW_HALF = (1 << 32) - 1
# The mean curvature is estimated from this many ids. Positions follow hashes, so the first are a sample.
SAMPLE = 100_000
# A step counts an entry as at most this many σ from its estimate, as training does. A larger error would
# throw the vector far off, above all when an entry that it never fitted is taken away.
ERROR_CAP = 3
# "Now" is this quantile of the changes' times, so that a few wrong times do not age all the rest.
NOW_QUANTILE = 0.99


class ChangedPairs(NamedTuple):
    """The pairs whose values differ from those that the model was trained on.

    It has their ascending `pair_keys`, each pair's `old` and `new` value (NaN for no entry), and the time of
    the new one.
    """

    keys: np.ndarray
    old: np.ndarray
    new: np.ndarray
    times: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def positions(self, side: int) -> np.ndarray:
        """Return each pair's row (side 0) or column (side 1)."""
        return self.keys & LOW_HALF if side else self.keys >> 32

    def of(self, side: int, position: int) -> "ChangedPairs":
        """Return the pairs of one row or column."""
        if side:
            return take(self, np.flatnonzero(self.positions(1) == position))
        return take(self, slice(*np.searchsorted(self.keys, [position << 32, (position + 1) << 32])))

    def of_each(self, side: int, positions: np.ndarray) -> Iterator["ChangedPairs"]:
        """Like `of`, for each of several positions, with one pass over the pairs."""
        if not side or len(positions) < 8:
            return (self.of(side, position) for position in positions.tolist())
        own = self.positions(1)
        chosen = np.flatnonzero(np.isin(own, positions))
        chosen = chosen[np.argsort(own[chosen], kind="stable")]
        ends = (np.searchsorted(own[chosen], positions, end) for end in ("left", "right"))
        return (take(self, chosen[start:end]) for start, end in zip(*ends, strict=True))

    def values_now(self, keys: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Return the current values of pairs that had the values `old` when the model was trained."""
        return values_at(self.keys, self.new, keys, old)

    def followed_by(self, later: "ChangedPairs") -> "ChangedPairs":
        """Return these pairs updated by `later`, without those that are back to their old values."""
        again = np.searchsorted(self.keys, later.keys[contains(self.keys, later.keys)])
        kept = ChangedPairs(*(np.delete(array, again) for array in self)) if len(again) else self
        later = take(later, differ(later.old, later.new))
        places = np.searchsorted(kept.keys, later.keys)
        return ChangedPairs(*(np.insert(own, places, more) for own, more in zip(kept, later, strict=True)))


NO_CHANGED_PAIRS = ChangedPairs(
    *(np.empty(0, dtype) for dtype in (np.int64, np.float32, np.float32, np.int64))
)


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare values element by element, with NaN equal to NaN."""
    return (first != second) & (has_value(first) | has_value(second))


class VectorUpdater:
    """Updates the vectors of the rows (side 0) or the columns of a model of values.

    The other side is held as it was trained, so the order of updates never matters.
    """

    def __init__(self, model: Model, side: int) -> None:
        self.model, self.side = model, side
        self.own, self.other = model.sides[side], model.sides[1 - side]

    def updated(self, position: int, changes: ChangedPairs, had: int) -> Folded:
        """Return an id's vector after its changes. It `had` so many entries when the model was trained.

        A trained id takes one step from its vector. A new id, or one that lost all its entries, is folded in.
        """
        emptied = 0 < had == np.count_nonzero(~has_value(changes.new))
        others = changes.positions(1 - self.side)
        others = np.where(others < len(self.other.ids), others, -1)
        if self.model.likelihood.per_column and not self.side:
            # The values of a new column are in units that the model does not know.
            changes, others = take(changes, others >= 0), others[others >= 0]
        if position < len(self.own.ids) and not emptied and not self._lacks_scale(position):
            factors, bias = self.own.vector(position)
            start = Folded(factors, bias, self.own.counts.item(position), self.own.variance.item(position))
            return self._step(start, position, others, changes)
        known = has_value(changes.new) & (others >= 0)
        start = self.model.fold_in(AXES[self.side], others[known], changes.new[known])
        rest = has_value(changes.new) & ~known
        return self._step(start, -1, others[rest], take(changes, rest))

    def _lacks_scale(self, position: int) -> bool:
        return bool(self.side and self.model.likelihood.per_column and not self.own.counts[position])

    def _step(self, start: Folded, position: int, others: np.ndarray, changes: ChangedPairs) -> Folded:
        """Take a Newton step on the id's loss after the changes, assuming `start` was optimal before them.

        Each unchanged entry is taken to have the mean curvature, so those entries need not be read.
        """
        if not len(others):
            return start
        likelihood, columns = start.likelihood or self.model.likelihood, position if self.side else others
        factors, biases = self.other.vectors(others)
        design, x = np.column_stack([factors, np.ones(len(others))]), np.append(*start.vector)
        scores, had, has = design @ x + biases, has_value(changes.old), has_value(changes.new)
        before, after = (
            np.nan_to_num(likelihood.standardise(values.astype(np.float64), columns) - scores)
            for values in (changes.old, changes.new)
        )
        before, after = np.clip([before, after], -ERROR_CAP, ERROR_CAP)
        kept = max(start.count - int(had.sum()), 0)
        count, (_, constant, per_entry) = kept + int(has.sum()), self.own.prior
        curvature = kept * self._mean_curvature + design[has].T @ design[has]
        curvature += np.diag(np.maximum(constant + per_entry * count, 1e-6))
        x += np.linalg.solve(curvature, design.T @ (after - before))
        variance = min(start.variance, self.own.variance.item(self.own.count_summary.nearest(count)))
        return Folded(x[:-1].astype(np.float32), float(x[-1]), count, variance, start.likelihood)

    @cached_property
    def _mean_curvature(self) -> np.ndarray:
        """The mean of what an entry adds to the curvature of its id's loss."""
        counts = self.other.counts[:SAMPLE]
        design = np.column_stack([self.other.factors[:SAMPLE], np.ones(len(counts))])
        return (design.T * counts) @ design / max(counts.sum(), 1)


def recounted(live: Ranker, trained: Ranker, changes: ChangedPairs, counts: list[np.ndarray]) -> Ranker:
    """Return the `live` ranker with its popularity and trend updated for the changes.

    `counts` has each id's number of entries in the ranker's revision, with zeros for the new positions.
    """
    signal, before = trained.signal, (trained.popularity.rows, trained.popularity.columns)
    lost, gained = (
        has_value(each) & signal.is_hit(signal.strength(each)) for each in (changes.old, changes.new)
    )
    sides = []
    for side, (own, count) in enumerate(zip(before, counts, strict=True)):
        positions, size = changes.positions(side), len(count)
        shares, losses = np.pad(own, (0, size - len(own))), np.bincount(positions[lost], minlength=size)
        if side and trained.recency:
            # The age of a lost hit is not kept, so it takes an even share.
            shares = _decayed(
                shares * (1 - losses / np.maximum(count, 1)), take(changes, gained), trained.recency
            )
        else:
            shares = shares + (np.bincount(positions[gained], minlength=size) - losses) / len(
                before[1 - side]
            )
        sides.append(np.maximum(shares, 0).astype(np.float32))
    return replace(live, popularity=Popularity(*sides), trend=_trend(trained, changes, counts[1]))


def _trend(ranker: Ranker, changes: ChangedPairs, counts: np.ndarray) -> np.ndarray | None:
    """Update the trend. Unlike training, this uses counts for strengths, and the popularity's half-life."""
    if ranker.trend is None:
        return None
    trend = np.pad(ranker.trend, (0, len(counts) - len(ranker.trend)), constant_values=1)
    if ranker.recency is None:
        return trend
    gained, rows = take(changes, has_value(changes.new)), len(ranker.popularity.rows)
    before = trend * (counts + STEADYING) - STEADYING
    recent = before + rows * (_decayed(before.clip(0) / rows, gained, ranker.recency) - before.clip(0) / rows)
    plain = counts + np.bincount(gained.positions(1), minlength=len(counts))
    return ((recent + STEADYING) / (plain + STEADYING)).astype(np.float32)


def _decayed(shares: np.ndarray, gained: ChangedPairs, recency: Recency) -> np.ndarray:
    """Return each column's share of popularity, decayed to the time of the new entries.

    The total is unchanged. Old entries fade no faster than new ones replace them, or the first entry after a
    long lull would dominate.
    """
    if not len(gained.keys):
        return shares
    present = max(float(np.quantile(gained.times, NOW_QUANTILE, method="lower")), recency.as_of)
    worth = recency.unit * fading(gained.times, present, recency.half_life)
    total, new = shares.sum() or worth.sum(), np.bincount(gained.positions(1), worth, len(shares))
    kept = max(2 ** ((recency.as_of - present) / recency.half_life), 1 - worth.sum() / total)
    shares = kept * shares + new
    return shares * (total / shares.sum())
