"""Intervals: how wide they must be to hold as many values as they claim."""

from dataclasses import dataclass
from itertools import product
from statistics import NormalDist

import numpy as np

from core.objectives.scale import Scale

# The levels at which a model stores the quantiles of its validation errors.
LEVELS = np.concatenate([np.arange(0, 99) / 100, 1 - 0.01 * 0.5 ** np.arange(10), [1]])
# Weights tried for each side's variance. None is 0, so fewer entries always widen an interval.
WEIGHTS = (0.5, 1.0, 2.0, 4.0)
# The noise of some pairs, and the variances of their rows and of their columns.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A pair's error has the scale s, with s² = w₀·noise_e·noise_u + w₁·variance_e + w₂·variance_u.

    `quantiles` are those of |error| / s at `LEVELS`.
    """

    weights: np.ndarray
    quantiles: np.ndarray

    def half_width(self, noise: np.ndarray, row: np.ndarray, column: np.ndarray, level: float) -> np.ndarray:
        """In units of σ, from the three terms of s²."""
        w = self.weights
        return np.interp(level, LEVELS, self.quantiles) * np.sqrt(w[0] * noise + w[1] * row + w[2] * column)

    def bounds(
        self,
        scale: Scale,
        scores: np.ndarray,
        columns: np.ndarray | int,
        terms: Terms,
        level: float,
        clip: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """In the values' own units. They always hold the estimate."""
        _, spread, low, high = scale.at(columns)
        widths = self.half_width(*terms, level)
        if not scale.transform:
            return interval(scale.restore(scores, columns, False), spread * widths, low, high, clip)
        centres = np.clip(scores, scale.standardise(low, columns), scale.standardise(high, columns))
        lower, upper = scale.values_of(np.stack([centres - widths, centres + widths]), columns)
        if clip:
            lower, upper = np.clip([lower, upper], low, high)
        estimates = scale.restore(scores, columns, clip)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)


def assumed_calibration(error: float) -> Calibration:
    """With nothing held out: normal errors, halfway between the training error and knowing nothing."""
    quantiles = [NormalDist().inv_cdf(0.5 + min(level, 1 - 1e-6) / 2) for level in LEVELS]
    return Calibration(np.array([(error + 1) / 2, 1, 1]), np.array(quantiles))


def fit_calibration(errors: np.ndarray, terms: np.ndarray, error: float) -> Calibration:
    """From held-out |errors|, a line for each term of their s², and the mean squared training error."""

    def cost(weights: np.ndarray) -> float:
        """The Laplace likelihood at its best scale, which a few wild errors cannot sway."""
        scales = np.sqrt(weights.astype(np.float32) @ terms)
        return float(np.log(scales).mean() + np.log((errors / scales).mean() + 1e-30))

    weights = min((np.array([error, *pair]) for pair in product(WEIGHTS, WEIGHTS)), key=cost)
    return Calibration(weights, np.quantile(errors / np.sqrt(weights @ terms), LEVELS))


def interval(
    values: np.ndarray, half_widths: np.ndarray, low: np.ndarray, high: np.ndarray, clip: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds for unclipped estimates. Widths were calibrated on clipped ones, so they centre on those."""
    centres = np.clip(values, low, high)
    if clip:
        return np.maximum(centres - half_widths, low), np.minimum(centres + half_widths, high)
    return np.minimum(centres - half_widths, values), np.maximum(centres + half_widths, values)
