"""A trained model: r̂(e, u) = μ + σ(p_e·q_u + c_e + d_u), in NumPy alone.

A position of -1 is an unknown id: its factors and bias count as zero.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from core.ids import Ids

# Pairs scored at a time, so that the gathered factors stay in the cache.
BATCH = 4096
# The levels at which a model stores the quantiles of its validation errors.
LEVELS = np.concatenate([np.arange(0, 99) / 100, 1 - 0.01 * 0.5 ** np.arange(10), [1]])


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns of a model. Arrays are float32, but for the counts."""

    ids: Ids
    factors: np.ndarray
    biases: np.ndarray
    # Entries that each id was trained on.
    counts: np.ndarray
    # Each id's noise relative to the rest, and the variance of its share of r̂. Both end with one more
    # element, for an unknown id.
    noise: np.ndarray
    variance: np.ndarray
    # Three lines over [factors, bias]: the centre m, λ₀ and λ of the penalty (λ₀ + λn)(x − m)².
    prior: np.ndarray

    @property
    def nbytes(self) -> int:
        arrays = (self.factors, self.biases, self.counts, self.noise, self.variance, self.prior)
        return self.ids.nbytes + sum(array.nbytes for array in arrays)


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
        return np.clip(values, low, high) if clip else values


@dataclass(frozen=True, eq=False)
class Calibration:
    """A pair's error has the scale s, with s² = w₀·noise_e·noise_u + w₁·variance_e + w₂·variance_u.

    `quantiles` are those of |error| / s at `LEVELS`.
    """

    weights: np.ndarray
    quantiles: np.ndarray


@dataclass(frozen=True, eq=False)
class Folded:
    """The vector of an id that the model never saw, fitted to `count` entries."""

    factors: np.ndarray
    bias: float
    count: int
    variance: float
    # For a new column of a model scaled by column: the μ, σ and range of its own entries.
    scale: Scale | None = None


@dataclass(frozen=True, eq=False)
class Model:
    rows: Side
    columns: Side
    scale: Scale
    calibration: Calibration

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.columns.nbytes + 4 * self.scale.mean.nbytes

    def scores(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """p·q + c + d for each pair of positions."""
        products = np.empty(len(rows), np.float32)
        for start in range(0, len(rows), BATCH):
            part = slice(start, start + BATCH)
            p, q = self.rows.factors.take(rows[part], 0), self.columns.factors.take(columns[part], 0)
            np.einsum("ij,ij->i", p, q, out=products[part])
        row_known, column_known = rows >= 0, columns >= 0
        scores = np.where(row_known & column_known, products, 0).astype(np.float64)
        scores += np.where(row_known, self.rows.biases[rows], 0)
        scores += np.where(column_known, self.columns.biases[columns], 0)
        return scores

    def predict(self, rows: np.ndarray, columns: np.ndarray, clip: bool = True) -> np.ndarray:
        """r̂ for each pair of positions, as float64."""
        return self.scale.restore(self.scores(rows, columns), columns, clip)

    def predict_one(self, row: int, column: int, clip: bool = True) -> float:
        score = 0.0
        if row >= 0 and column >= 0:
            score = float(self.rows.factors[row].dot(self.columns.factors[column]))
        if row >= 0:
            score += self.rows.biases.item(row)
        if column >= 0:
            score += self.columns.biases.item(column)
        scale = self.scale
        k = column if scale.per_column else 0
        value = scale.mean.item(k) + scale.spread.item(k) * score
        return min(max(value, scale.low.item(k)), scale.high.item(k)) if clip else value

    def half_width(self, rows: np.ndarray, columns: np.ndarray, level: float) -> np.ndarray:
        """r̂ ± this covers the true value with probability `level`. Centre it on the clipped r̂."""
        noise = self.rows.noise[rows] * self.columns.noise[columns]
        width = self._width(noise, self.rows.variance[rows], self.columns.variance[columns], level)
        return self.scale.at(columns)[1] * width

    def fold_in(self, side: Literal["row", "column"], others: np.ndarray, values: np.ndarray) -> Folded:
        """Solve for a new row (or column) from its values at known positions of the other side."""
        own, other = (self.rows, self.columns) if side == "row" else (self.columns, self.rows)
        values = np.asarray(values, np.float64)
        scale = None
        if side == "column" and self.scale.per_column and len(values):
            parts = (values.mean(), values.std() or 1.0, values.min(), values.max())
            scale = Scale(*(np.array([part]) for part in parts))
        if not len(values):
            return Folded(np.zeros(own.factors.shape[1], np.float32), 0.0, 0, float(own.variance[-1]))
        mean, spread, _, _ = (scale or self.scale).at(others if side == "row" else -1)
        design = np.column_stack([other.factors[others], np.ones(len(values))])
        centre, constant, per_entry = own.prior.astype(np.float64)
        penalty = np.maximum(constant + per_entry * len(values), 1e-6)
        residuals = (values - mean) / spread - other.biases[others] - design @ centre
        x = centre + np.linalg.solve(design.T @ design + np.diag(penalty), design.T @ residuals)
        # As uncertain as the trained id whose count is nearest.
        variance = own.variance[np.argmin(np.abs(own.counts - len(values)))]
        return Folded(x[:-1].astype(np.float32), float(x[-1]), len(values), float(variance), scale)

    def predict_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, clip: bool = True
    ) -> np.ndarray:
        """r̂ for a folded-in row (or column) against positions of the other side."""
        other = self.columns if side == "row" else self.rows
        shares = other.factors[others] @ folded.factors + other.biases[others].astype(np.float64)
        scores = np.where(others >= 0, shares, 0) + folded.bias
        return (folded.scale or self.scale).restore(scores, others if side == "row" else -1, clip)

    def half_width_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, level: float
    ) -> np.ndarray:
        other = self.columns if side == "row" else self.rows
        own, theirs = np.full(len(others), folded.variance), other.variance[others]
        row, column = (own, theirs) if side == "row" else (theirs, own)
        width = self._width(other.noise[others], row, column, level)
        return (folded.scale or self.scale).at(others if side == "row" else -1)[1] * width

    def _width(self, noise: np.ndarray, row: np.ndarray, column: np.ndarray, level: float) -> np.ndarray:
        w = self.calibration.weights
        quantile = np.interp(level, LEVELS, self.calibration.quantiles)
        return quantile * np.sqrt(w[0] * noise + w[1] * row + w[2] * column)
