"""Learning on a power or the logarithm of the values, and choosing its shift.

    g(r) = sign(r) · ((1 + |r| / shift)^power − 1) / power,   or sign(r) · ln(1 + |r| / shift) at power 0

This is Box and Cox's transform of r + shift, mirrored below zero. So every number has an image, and every
score a value.
"""

from dataclasses import dataclass, field, replace

import numpy as np

# Values are float32, so no answer is larger than this.
LARGEST = 3e38
# What `by_skew` chooses from for a column, mildest first.
POWERS = (1.0, 0.5, 0.25, 0.0)
# A stronger power must take this much off a column's skewness, beyond what chance would.
SKEW_GAIN = 0.25


def compress(values: np.ndarray, power: np.ndarray | float, shift: np.ndarray) -> np.ndarray:
    logs = np.log1p(np.abs(values, dtype=np.float64) / shift)
    return np.sign(values) * np.where(power, np.expm1(power * logs) / np.where(power, power, 1), logs)


def expand(images: np.ndarray, power: np.ndarray, shift: np.ndarray) -> np.ndarray:
    sizes = np.abs(images)
    logs = np.where(power, np.log1p(power * sizes) / np.where(power, power, 1), sizes)
    return np.sign(images) * np.minimum(shift * np.expm1(np.minimum(logs, 300)), LARGEST)


@dataclass(frozen=True, eq=False)
class Transform:
    """Arrays are float64. The first three have the shape of the scale's μ."""

    power: np.ndarray
    shift: np.ndarray
    # The spread of the training values in their own units.
    unit: np.ndarray
    # The correction: what is added to a score before it becomes an estimate. See `correction.py`.
    knots: np.ndarray = field(default_factory=lambda: np.zeros(1))
    offsets: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def take(self, k: np.ndarray) -> "Transform":
        return replace(self, power=self.power[k], shift=self.shift[k], unit=self.unit[k])

    def corrects(self, k: np.ndarray | int) -> np.ndarray:
        """Columns that are learned as they are need no share in the correction that the others need."""
        return (self.power[k] < 1) | (len(self.power) == 1)

    def corrected(self, scores: np.ndarray, k: np.ndarray | int) -> np.ndarray:
        return scores + self.corrects(k) * np.interp(scores, self.knots, self.offsets)


def fit_shifts(values: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """For each group, from the sizes of its values that are not zero; 1 if it has none.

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
