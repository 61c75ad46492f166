"""The transform between values and what is learned: score = (value − μ) / σ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Scale:
    """μ, σ and the range, as float64: one element each, or one a column and a last for unknown columns."""

    mean: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def per_column(self) -> bool:
        return len(self.mean) > 1

    def at(self, columns: np.ndarray | int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """μ, σ, low and high, in a shape that broadcasts against `columns`."""
        k = columns if self.per_column else 0
        return self.mean[k], self.spread[k], self.low[k], self.high[k]

    def restore(self, scores: np.ndarray, columns: np.ndarray | int, clip: bool = True) -> np.ndarray:
        """Scores p·q + c + d as values."""
        mean, spread, low, high = self.at(columns)
        values = mean + spread * scores
        return np.minimum(np.maximum(values, low), high) if clip else values

    def standardise(self, values: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        """Values as scores. `core.kernels.splitting.standardise` does the same to a block."""
        mean, spread, _, _ = self.at(columns)
        return (values - mean) / spread

    def limits(self, trained_range: np.ndarray) -> np.ndarray:
        """A range standardised, and σ, as the scoring kernel wants them."""
        low, high = np.clip((trained_range - self.mean) / self.spread, -1e15, 1e15)
        return np.column_stack([low, high, self.spread]).astype(np.float32)

    @staticmethod
    def of(values: np.ndarray) -> "Scale":
        parts = (values.mean(), values.std() or 1.0, values.min(), values.max())
        return Scale(*(np.array([part]) for part in parts))


class ColumnMoments(NamedTuple):
    """Each column's values. The sums are of value − origin."""

    counts: np.ndarray
    origins: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def range(self, per_column: bool) -> np.ndarray:
        """A line of lows and one of highs, shaped as a scale's. A column with no value has those of all."""
        seen = self.counts > 0
        whole = np.array([[self.lowest[seen].min()], [self.highest[seen].max()]])
        return np.hstack([np.where(seen, [self.lowest, self.highest], whole), whole]) if per_column else whole


def fit_scale(training: ColumnMoments, everything: ColumnMoments, per_column: bool) -> Scale:
    """μ and σ come from training entries alone; the range is the whole matrix's."""
    counts, origins, sums, squares, _, _ = training
    n = np.maximum(counts, 1)
    means, scatter = origins + sums / n, np.maximum(squares - sums**2 / n, 0)
    mean = np.average(means, weights=counts)
    spread = np.sqrt((scatter + counts * (means - mean) ** 2).sum() / counts.sum())
    spread = spread if spread > 1e-9 * abs(mean) else 1.0
    if not per_column:
        return Scale(np.array([mean]), np.array([spread]), *everything.range(per_column))
    # A column whose training values are all equal has no spread of its own; its size stands in for one.
    spreads = np.where(scatter > 0, np.sqrt(scatter / n), np.where(origins != 0, np.abs(origins), 1.0))
    means, spreads = np.where(counts > 0, means, mean), np.where(counts > 0, spreads, spread)
    return Scale(np.append(means, mean), np.append(spreads, spread), *everything.range(per_column))
