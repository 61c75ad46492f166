"""The range, moments and histogram of values, kept up to date as some come and others go."""

import math
from typing import Any

import numpy as np

from app.matrices.revisions.levels import Levels

VALUE_BINS = 20
# Up to this many evenly spaced values, as on a rating scale, each gets a bin of its own.
MOST_STEPS = 40
# For each end. Where they cover all the values, as of ratings and most counts, all else follows from them.
MOST_LEVELS = 200


class ValueStatistics:
    """Unless `levels` has every value, the bins are right only if `expected` turns out to be the range."""

    def __init__(self, expected: tuple[float, float]) -> None:
        self.expected = float(np.float32(expected[0])), float(np.float32(expected[1]))
        self.edges = np.linspace(*self.expected, VALUE_BINS + 1)
        self.bins = np.zeros(VALUE_BINS, np.int64)
        self.levels = Levels.load(None, np.float64)
        self.count, self.mean, self.squares = 0, 0.0, 0.0

    @staticmethod
    def load(saved: dict[str, Any]) -> "ValueStatistics":
        levels = Levels.load(saved["levels"], np.float64)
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
        """Call it after the last `add`. False if the values have to be seen again."""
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
        """Edges, and counts."""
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
