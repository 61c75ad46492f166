"""Statistics of a revision's values, which can be updated as entries are added and removed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

VALUE_BINS = 20
# Up to this many evenly spaced values, as on a rating scale, each gets a bin of its own.
MOST_STEPS = 40
# The distinct values kept at each end. For ratings and most counts that is all, and gives every statistic.
MOST_LEVELS = 200


@dataclass(frozen=True)
class DistinctCounts:
    """The lowest and the highest distinct numbers of a collection, in ascending order, with exact counts.

    If there are too many to keep, those strictly between the two ends of `gap` are left out.
    """

    values: np.ndarray
    counts: np.ndarray
    gap: tuple[Any, Any] | None = None

    @staticmethod
    def load(saved: dict[str, Any] | None, dtype: type) -> "DistinctCounts":
        saved = saved or {"values": [], "counts": [], "gap": None}
        gap = saved["gap"] and tuple(saved["gap"])
        return DistinctCounts(np.array(saved["values"], dtype), np.array(saved["counts"], np.int64), gap)

    def saved(self) -> dict[str, Any]:
        return {"values": self.values.tolist(), "counts": self.counts.tolist(), "gap": self.gap}

    def changed(self, numbers: np.ndarray, sign: int, most: int) -> "DistinctCounts":
        """Return the counts with `numbers` added, or removed if `sign` is -1.

        Each end keeps up to `most` numbers.
        """
        if self.gap:
            numbers = numbers[(numbers <= self.gap[0]) | (numbers >= self.gap[1])]
        if not len(numbers):
            return self
        # Unlike `np.unique`, this costs next to nothing for numbers that are in order already.
        ordered = np.sort(numbers, kind="stable")
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        new, new_counts = ordered[starts], np.diff(starts, append=len(ordered))
        values = np.union1d(self.values, new)
        counts = np.zeros(len(values), np.int64)
        counts[values.searchsorted(self.values)] = self.counts
        counts[values.searchsorted(new)] += sign * new_counts
        return DistinctCounts(values[counts > 0], counts[counts > 0], self.gap)._trimmed(most)

    def has_at_each_end(self, least: int) -> bool:
        """Whether at least `least` numbers are known at each end.

        If not, the collection must be counted again.
        """
        return self.gap is None or min(self._below_gap(), len(self.values) - self._below_gap()) >= least

    def _below_gap(self) -> int:
        assert self.gap
        return int(self.values.searchsorted(self.gap[0], "right"))

    def _trimmed(self, most: int) -> "DistinctCounts":
        size = len(self.values)
        if self.gap is None and size <= 2 * most:
            return self
        below = self._below_gap() if self.gap else most
        low, high = self.gap or self.values[[most - 1, most]].tolist()
        if below > most:
            low = self.values[most - 1].item()
        if size - below > most:
            high = self.values[-most].item()
        outside = (self.values <= low) | (self.values >= high)
        return DistinctCounts(self.values[outside], self.counts[outside], (low, high))


class ValueStatistics:
    """The range, mean, variance and histogram of values.

    The histogram's edges come from the range that is `expected`. Unless `levels` holds every distinct value,
    the histogram is right only if the values turn out to have that range.
    """

    def __init__(self, expected: tuple[float, float]) -> None:
        self.expected = float(np.float32(expected[0])), float(np.float32(expected[1]))
        self.edges = np.linspace(*self.expected, VALUE_BINS + 1)
        self.bins = np.zeros(VALUE_BINS, np.int64)
        self.levels = DistinctCounts.load(None, np.float64)
        self.count, self.mean, self.squares = 0, 0.0, 0.0

    @staticmethod
    def load(saved: dict[str, Any]) -> "ValueStatistics":
        levels = DistinctCounts.load(saved["levels"], np.float64)
        found = ValueStatistics((levels.values[0], levels.values[-1]))
        found.levels, found.bins = levels, np.array(saved["bins"], np.int64)
        found.count, found.mean, found.squares = int(found.bins.sum()), saved["mean"], saved["squares"]
        return found

    def saved(self) -> dict[str, Any]:
        moments = {"mean": self.mean, "squares": self.squares}
        return {"levels": self.levels.saved(), "bins": self.bins.tolist(), **moments}

    @property
    def range(self) -> tuple[float, float]:
        values = self.levels.values
        return (float(values[0]), float(values[-1])) if len(values) else self.expected

    def add(self, values: np.ndarray, sign: int) -> None:
        """Add values, or remove them if `sign` is -1."""
        ordered = np.sort(values).astype(np.float64)
        self.bins += sign * np.diff(ordered.searchsorted(self.edges[1:-1]), prepend=0, append=len(ordered))
        self.levels = self.levels.changed(ordered, sign, MOST_LEVELS)
        # Chan's update, since a plain sum of squares cancels when the mean dwarfs the spread.
        mean, count = float(ordered.mean()), sign * len(ordered)
        ordered -= mean
        shift, share = mean - self.mean, count / max(self.count + count, 1)
        self.squares += sign * float(ordered @ ordered) + shift**2 * self.count * share
        self.mean += shift * share
        self.count += count

    def settle(self) -> bool:
        """Finish the statistics after the last `add`. Returns False if all values must be read again."""
        if self.levels.gap:
            return self.range == self.expected and self.levels.has_at_each_end(MOST_STEPS // 2 + 1)
        values, counts = self.levels.values, self.levels.counts
        self.expected, self.edges = self.range, np.linspace(*self.range, VALUE_BINS + 1)
        places = self.edges[1:-1].searchsorted(values, "right")
        self.bins = np.bincount(places, counts, VALUE_BINS).astype(np.int64)
        self.mean = float(values @ counts / self.count)
        self.squares = float((values - self.mean) ** 2 @ counts)
        return True

    def described(self) -> dict[str, float]:
        figures = (*self.range, self.mean, math.sqrt(self.squares / self.count))
        return dict(zip(("min", "max", "mean", "std"), map(_as_written, figures), strict=True))

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and the counts of the bins."""
        values, low = self.levels.values, self.range[0]
        if len(values) <= MOST_STEPS:
            step = np.diff(values).min() if len(values) > 1 else max(1.0, abs(low) * 1e-6)
            steps = (values - low) / step
            if steps[-1] <= MOST_STEPS and np.allclose(steps, steps.round(), atol=0.01):
                bins = np.bincount(steps.round().astype(np.int64), self.levels.counts).astype(np.int64)
                return low + step * (np.arange(len(bins) + 1) - 0.5), bins
        return self.edges, self.bins


def _as_written(value: float) -> float:
    """The shortest decimal of a float32: 4.1, where widening it would give 4.099999904632568."""
    return float(str(np.float32(value))) + 0.0
