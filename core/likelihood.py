"""From a score to an estimate and its interval, and from a value to the score that training aims at.

    score = (g(value) − μ) / σ          estimate = g⁻¹(μ + σ · curve(score)), within the range

The response curve is fitted to validation entries, by `core.learning.response`.

The transform g is optional. It is Box and Cox's transform of r + shift, mirrored below zero, so that every
number has an image and every score a value:

    g(r) = sign(r) · ((1 + |r| / shift)^power − 1) / power,   or sign(r) · ln(1 + |r| / shift) at power 0
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from core.entries import Entries

# Values are float32, so no answer is larger than this.
LARGEST = 3e38
# What `by_skew` chooses from for a column, mildest first.
POWERS = (1.0, 0.5, 0.25, 0.0)
# A stronger power is chosen only if it lowers a column's skewness by this much more than chance would.
SKEW_GAIN = 0.25
# A likelihood stores the quantiles of its validation errors at these levels.
LEVELS = np.concatenate([np.arange(0, 99) / 100, 1 - 0.01 * 0.5 ** np.arange(10), [1]])
NORMAL_QUANTILES = np.array([NormalDist().inv_cdf(0.5 + min(level, 1 - 1e-6) / 2) for level in LEVELS])
# These weights are tried for each side's variance. None is 0, so fewer entries always widen an interval.
WEIGHTS = (0.5, 1.0, 2.0, 4.0)
# Errors have quantiles of their own in up to `MOST_BANDS` bands of scores, each with `BAND_ENTRIES` or more.
BAND_ENTRIES, MOST_BANDS = 250, 10
# No probability is nearer than this to 0 or 1.
LEAST_PROBABILITY = 1e-6
# For some pairs: their noise, the variance of their rows, and the variance of their columns.
Variances = tuple[np.ndarray, np.ndarray, np.ndarray]


def compress(values: np.ndarray, power: np.ndarray | float, shift: np.ndarray) -> np.ndarray:
    """The transform g."""
    logs = np.log1p(np.abs(values, dtype=np.float64) / shift)
    return np.sign(values) * np.where(power, np.expm1(power * logs) / np.where(power, power, 1), logs)


def expand(images: np.ndarray, power: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The inverse of g."""
    sizes = np.abs(images)
    logs = np.where(power, np.log1p(power * sizes) / np.where(power, power, 1), sizes)
    return np.sign(images) * np.minimum(shift * np.expm1(np.minimum(logs, 300)), LARGEST)


@dataclass(frozen=True, eq=False)
class Transform:
    """The parameters of g. Arrays are float64, and have the shape of the likelihood's μ."""

    power: np.ndarray
    shift: np.ndarray
    # The spread of the training values in their own units.
    unit: np.ndarray

    def take(self, k: np.ndarray) -> "Transform":
        return Transform(self.power[k], self.shift[k], self.unit[k])


@dataclass(frozen=True, eq=False)
class Curve:
    """A response curve, as what it adds to a score at each knot. Between knots it is interpolated."""

    knots: np.ndarray
    offsets: np.ndarray

    @cached_property
    def bends(self) -> bool:
        return bool(self.offsets.any())


STRAIGHT = Curve(np.zeros(1), np.zeros(1))


def fit_shifts(values: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """A shift for each group, from the magnitudes of its nonzero values. It is 1 if there are none.

    Values of one sign get a shift too small to matter. Zeros get the first percentile, which makes the
    logarithm of counts ln(1 + r). The more that signs are mixed, the nearer the shift is to the median.
    """
    zeros, negative, counts = (
        np.bincount(groups, own, size) for own in (values == 0, values < 0, values != 0)
    )
    mixed = np.minimum(negative, counts - negative)
    sizes = np.abs(values, dtype=np.float64)[np.lexsort((np.abs(values), groups))]
    places = np.cumsum(zeros + counts) - counts + np.maximum(mixed, counts // 100)
    shifts = sizes.take(places.astype(np.int64), mode="clip") / np.where(zeros + mixed > 0, 1, 16)
    return np.where(counts > 0, shifts, 1)


def fit_powers(values: np.ndarray, groups: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """For each group, the mildest power that leaves it about as little skewed as any."""
    counts = np.maximum(np.bincount(groups, minlength=len(shifts)), 1)

    def skewness(power: float) -> np.ndarray:
        images = compress(values, power, shifts[groups])
        images -= (np.bincount(groups, images, len(shifts)) / counts)[groups]
        second, third = (np.bincount(groups, images**n, len(shifts)) / counts for n in (2, 3))
        return np.abs(third) / np.maximum(second**1.5, 1e-300)

    skews = np.array([skewness(power) for power in POWERS])
    good = skews <= skews.min(axis=0) + SKEW_GAIN + np.sqrt(6 / counts)
    return np.array(POWERS)[good.argmax(axis=0)]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """How values are distributed around scores: their scale, range, transform, response curve and errors.

    The first four arrays have one float64, or one for each column and a last for unknown columns.
    """

    # μ and σ of the transformed values, and the range in the values' own units.
    mean: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    transform: Transform | None = None
    curve: Curve = STRAIGHT
    # Whether every value is 0 or 1, so that an estimate is a probability.
    binary: bool = False
    # A pair's error has the size s, where s² is the sum of its `Variances` with these weights.
    variance_weights: np.ndarray = field(default_factory=lambda: np.array([0.5, 1, 1]))
    # The middle of each band of scores, and a line for each with the quantiles of |error| / s at `LEVELS`.
    bands: np.ndarray = field(default_factory=lambda: np.zeros(1))
    band_quantiles: np.ndarray = field(default_factory=lambda: NORMAL_QUANTILES[None])

    @property
    def quantiles(self) -> np.ndarray:
        """The quantiles of an average band."""
        return self.band_quantiles.mean(axis=0)

    @property
    def per_column(self) -> bool:
        return len(self.mean) > 1

    def at(self, columns: np.ndarray | int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """μ, σ, low and high, in a shape that broadcasts against `columns`."""
        k = columns if self.per_column else 0
        return self.mean[k], self.spread[k], self.low[k], self.high[k]

    def take(self, columns: np.ndarray) -> "Likelihood":
        mean, spread, low, high = self.at(columns)
        transform = self.transform and self.transform.take(columns)
        return replace(self, mean=mean, spread=spread, low=low, high=high, transform=transform)

    def estimates(self, scores: np.ndarray, columns: np.ndarray | int, clip: bool = True) -> np.ndarray:
        """The estimate for each score p·q + c + d, in the values' own units."""
        k = columns if self.per_column else 0
        values = self.values_of(self.curved(scores, k), k)
        if self.binary:
            return np.clip(values, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        return np.minimum(np.maximum(values, self.low[k]), self.high[k]) if clip else values

    def curved(self, scores: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        if not self.curve.bends:
            return scores
        return scores + self.is_curved(columns) * np.interp(scores, self.curve.knots, self.curve.offsets)

    def is_curved(self, columns: np.ndarray | int) -> np.ndarray | bool:
        """Whether the curve applies. Columns on scales of their own share it only to undo a transform."""
        return not self.per_column or (self.transform is not None and self.transform.power[columns] < 1)

    def score_range(self) -> tuple[float, float]:
        """The least and the greatest score of a value in the range, in any column."""
        low, high = self.standardise(np.stack([self.low, self.high]), np.arange(len(self.mean)))
        return float(low.min()), float(high.max())

    def interval(
        self, scores: np.ndarray, columns: np.ndarray | int, variances: Variances, level: float, clip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that hold the true value with probability `level`, and always hold the estimate."""
        estimates = self.estimates(scores, columns, clip)
        if self.binary:
            return np.where(estimates < level, 0, estimates), np.where(estimates > 1 - level, 1, estimates)
        (_, _, low, high), w = self.at(columns), self.variance_weights
        sizes = np.sqrt(w[0] * variances[0] + w[1] * variances[1] + w[2] * variances[2])
        quantiles = [np.interp(level, LEVELS, own) for own in self.band_quantiles]
        widths = np.interp(scores, self.bands, quantiles) * sizes
        middles = self._middles(scores, columns, len(self.bands))
        lower, upper = self.values_of(np.stack([middles - widths, middles + widths]), columns)
        if clip:
            lower, upper = np.clip([lower, upper], low, high)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def _middles(self, scores: np.ndarray, columns: np.ndarray | int, bands: int) -> np.ndarray:
        """The scores that intervals lie around. With one band, the curve has no say in them."""
        ends = (self.standardise(end, columns) for end in self.at(columns)[2:])
        return np.clip(self.curved(scores, columns) if bands > 1 else scores, *ends)

    def uncalibrated(self, training_error: float) -> "Likelihood":
        """With nothing held out, errors count as normal, halfway between the training error and σ."""
        weights = np.array([(training_error + 1) / 2, 1, 1])
        return replace(
            self, variance_weights=weights, bands=np.zeros(1), band_quantiles=NORMAL_QUANTILES[None]
        )

    def calibrated(
        self, scores: np.ndarray, held_out: Entries, variances: np.ndarray, training_error: float
    ) -> "Likelihood":
        """Fit the intervals to the scores of some standardised entries. Each variance term has a line."""
        count = min(max(len(scores) // BAND_ENTRIES, 1), MOST_BANDS)
        errors = np.abs(held_out.values - self._middles(scores, held_out.columns, count))

        def cost(weights: np.ndarray) -> float:
            # This is the Laplace likelihood at its best scale, which a few wild errors cannot sway.
            sizes = np.sqrt(weights.astype(np.float32) @ variances)
            return float(np.log(sizes).mean() + np.log((errors / sizes).mean() + 1e-30))

        weights = min((np.array([training_error, *pair]) for pair in product(WEIGHTS, WEIGHTS)), key=cost)
        scaled = errors / np.sqrt(weights @ variances)
        members = np.array_split(np.argsort(scores, kind="stable"), count)
        return replace(
            self,
            variance_weights=weights,
            bands=np.array([np.median(scores[own]) for own in members]),
            band_quantiles=np.array([np.quantile(scaled[own], LEVELS) for own in members]),
        )

    def calibrated_as(self, other: "Likelihood") -> "Likelihood":
        """A copy with the curve and the intervals of another, which was fitted to earlier entries."""
        return replace(
            self.as_transformed() if other.transform else self,
            curve=other.curve if self.per_column or not other.curve.bends else self._moved_curve(other),
            variance_weights=other.variance_weights,
            bands=other.bands,
            band_quantiles=other.band_quantiles,
        )

    def _moved_curve(self, other: "Likelihood") -> Curve:
        """The other's curve on this scale. At an end where the range has grown, it no longer flattens."""
        knots, offsets = other.curve.knots, other.curve.offsets
        shares = np.interp(knots + offsets, other.score_range(), [0, 1])
        kept = ((shares > 0.1) | (self.low >= other.low)) & ((shares < 0.9) | (self.high <= other.high))
        if not kept.any():
            return STRAIGHT
        moved = (other.mean + other.spread * knots[kept] - self.mean) / self.spread
        return Curve(moved, offsets[kept] * other.spread / self.spread)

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
        """The lowest value, for `Errors.between`. It is 0 where the relative error is not measured."""
        return self.at(columns)[2] if self.transform and self.low.min() > 0 else np.zeros(())

    def as_transformed(self) -> "Likelihood":
        """The same likelihood, as one with a transform. Power 1 changes no value."""
        ones = np.ones_like(self.mean)
        return self if self.transform else replace(self, transform=Transform(ones, ones, self.spread))

    def limits(self, trained_range: np.ndarray) -> np.ndarray:
        """What the scoring kernel needs for each column: the standardised range, σ, and no cap on errors."""
        low, high = np.clip(self.standardise(trained_range, np.arange(len(self.mean))), -1e15, 1e15)
        return np.column_stack([low, high, self.spread, np.full(len(low), np.inf)]).astype(np.float32)

    def for_column(self, values: np.ndarray) -> "Likelihood":
        """The likelihood of a new column with these values. It takes the power of an unknown column."""
        images, transform = values, None
        if self.transform and self.transform.power[-1] != 1:
            power, shift = self.transform.power[-1:], fit_shifts(values, np.zeros(len(values), np.intp), 1)
            transform = Transform(power, shift, np.array([values.std() or 1.0]))
            images = compress(values, power, shift)
        mean, spread, low, high = np.c_[[images.mean(), images.std() or 1.0, values.min(), values.max()]]
        curve = self.curve if transform else STRAIGHT
        return replace(self, mean=mean, spread=spread, low=low, high=high, transform=transform, curve=curve)


class ColumnMoments(NamedTuple):
    """Statistics of each column's values. The sums are of value − origin."""

    counts: np.ndarray
    origins: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def range(self, per_column: bool) -> np.ndarray:
        """A line of lows and one of highs, shaped as μ. An empty column gets the whole matrix's range."""
        seen = self.counts > 0
        whole = np.array([[self.lowest[seen].min()], [self.highest[seen].max()]])
        return np.hstack([np.where(seen, [self.lowest, self.highest], whole), whole]) if per_column else whole

    def are_binary(self) -> bool:
        """Whether there are 0s and 1s and nothing else. Between them, only those two equal their squares."""
        counts, origins, sums, squares, _, _ = self
        excess = counts * origins * (1 - origins) + sums * (1 - 2 * origins) - squares
        return self.range(per_column=False).ravel().tolist() == [0, 1] and not excess.any()


def fit_likelihood(training: ColumnMoments, everything: ColumnMoments, per_column: bool) -> Likelihood:
    """μ and σ come from training entries alone; the range is the whole matrix's."""
    counts, origins, sums, squares, _, _ = training
    n = np.maximum(counts, 1)
    means, scatter = origins + sums / n, np.maximum(squares - sums**2 / n, 0)
    mean = np.average(means, weights=counts)
    spread = np.sqrt((scatter + counts * (means - mean) ** 2).sum() / counts.sum())
    spread = spread if spread > 1e-9 * abs(mean) else 1.0
    (low, high), binary = everything.range(per_column), everything.are_binary()
    if not per_column:
        return Likelihood(np.array([mean]), np.array([spread]), low, high, binary=binary)
    # A column whose training values are all equal has no spread of its own; its size stands in for one.
    spreads = np.where(scatter > 0, np.sqrt(scatter / n), np.where(origins != 0, np.abs(origins), 1.0))
    means, spreads = np.where(counts > 0, means, mean), np.where(counts > 0, spreads, spread)
    return Likelihood(np.append(means, mean), np.append(spreads, spread), low, high, binary=binary)
