"""Between values and what is learned: score = (g(value) − μ) / σ, where g is the transform, if any."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from core.objectives.transform import Transform, compress, expand, fit_shifts


@dataclass(frozen=True, eq=False)
class Scale:
    """μ, σ and the range, as float64: one element each, or one a column and a last for unknown columns.

    μ and σ are those of the transformed values. The range is in the values' own units.
    """

    mean: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    transform: Transform | None = None

    @property
    def per_column(self) -> bool:
        return len(self.mean) > 1

    def at(self, columns: np.ndarray | int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """μ, σ, low and high, in a shape that broadcasts against `columns`."""
        k = columns if self.per_column else 0
        return self.mean[k], self.spread[k], self.low[k], self.high[k]

    def take(self, columns: np.ndarray) -> "Scale":
        mean, spread, low, high = self.at(columns)
        return Scale(mean, spread, low, high, self.transform and self.transform.take(columns))

    def restore(self, scores: np.ndarray, columns: np.ndarray | int, clip: bool = True) -> np.ndarray:
        """Scores p·q + c + d as estimates."""
        k = columns if self.per_column else 0
        values = self.values_of(self.transform.corrected(scores, k) if self.transform else scores, k)
        return np.minimum(np.maximum(values, self.low[k]), self.high[k]) if clip else values

    def values_of(self, scores: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        """The inverse of `standardise`."""
        k, transform = columns if self.per_column else 0, self.transform
        images = self.mean[k] + self.spread[k] * scores
        return expand(images, transform.power[k], transform.shift[k]) if transform else images

    def standardise(self, values: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        """Values as scores. `core.kernels.splitting.standardise` does the same with no transform."""
        k, transform = columns if self.per_column else 0, self.transform
        images = compress(values, transform.power[k], transform.shift[k]) if transform else values
        return (images - self.mean[k]) / self.spread[k]

    def is_positive(self, targets: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        """Whether values were above zero before they were standardised to float32."""
        mean, spread, _, _ = self.at(columns)
        return targets > np.clip(-mean / spread, -1e15, 1e15).astype(np.float32)

    def unit(self, columns: np.ndarray | int) -> np.ndarray:
        """The spread in the values' own units."""
        return (self.transform.unit if self.transform else self.spread)[columns if self.per_column else 0]

    def least(self, columns: np.ndarray | int) -> np.ndarray:
        """As `Errors.between` takes it: the relative error needs a transform, and a positive range."""
        return self.at(columns)[2] if self.transform and self.low.min() > 0 else np.zeros(())

    def as_transformed(self) -> "Scale":
        """The same scale, as one with a transform. Power 1 changes no value."""
        ones = np.ones_like(self.mean)
        return self if self.transform else replace(self, transform=Transform(ones, ones, self.spread))

    def limits(self, trained_range: np.ndarray) -> np.ndarray:
        """The limits of the scoring kernel: a range standardised, σ, and no cap on errors."""
        low, high = np.clip(self.standardise(trained_range, np.arange(len(self.mean))), -1e15, 1e15)
        return np.column_stack([low, high, self.spread, np.full(len(low), np.inf)]).astype(np.float32)

    @staticmethod
    def of(values: np.ndarray) -> "Scale":
        parts = (values.mean(), values.std() or 1.0, values.min(), values.max())
        return Scale(*np.array(parts)[:, None])

    def for_column(self, values: np.ndarray) -> "Scale":
        """The scale of a new column, which takes the power of an unknown one."""
        plain, transform = Scale.of(values), self.transform
        if transform is None or transform.power[-1] == 1:
            return plain
        power, shift = transform.power[-1:], fit_shifts(values, np.zeros(len(values), np.intp), 1)
        own = replace(transform, power=power, shift=shift, unit=plain.spread)
        return replace(
            Scale.of(compress(values, power, shift)), low=plain.low, high=plain.high, transform=own
        )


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
