"""What a value says about choice: whether it is a hit, and how strongly it draws in its like."""

from dataclasses import dataclass

import numpy as np

# The highest ratings count this much more than one that is just liked.
LOVED = 1.3


@dataclass(frozen=True, eq=False)
class Signal:
    # The least value that is a hit, as the one element of an array.
    liked: np.ndarray
    # Ascending values, and the strength of each. Between them it is interpolated.
    values: np.ndarray
    strengths: np.ndarray

    def strength(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, self.strengths).astype(np.float32)

    def is_hit(self, strengths: np.ndarray) -> np.ndarray:
        return strengths >= self.strength(self.liked)[0]


def fit_signal(sample: np.ndarray, mean: float, liked: float | None, interactions: bool) -> Signal:
    """From a sample of the training values, and their mean. A typical hit has a strength of about 1."""
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99], method="nearest").tolist()
    whole = sample.min() >= 0 and np.array_equal(sample, np.round(sample))
    # Ratings crowd towards the top of their scale, and counts towards the bottom of theirs.
    if interactions or (whole and high - middle > 3 * (middle - low) and (middle <= 1 or high > 4 * middle)):
        values = np.append(0, 2.0 ** np.arange(41))
        strengths = np.append(0, 1 + np.log(values[1:]))
        typical = np.interp(sample[sample > 0], values, strengths).mean() if sample.any() else 1.0
        return Signal(
            np.array([np.float32(1 if liked is None else liked)], np.float64), values, strengths / typical
        )
    liked = float(np.float32(mean if liked is None else liked))
    # A lukewarm rating still shows what someone chooses. The lower half of what is not liked draws nothing
    # in, unless it is near the top all the same, as when only good ratings were uploaded.
    hated = min((low + liked) / 2, liked - abs(liked) / 3, liked - 1e-30)
    top = max(high, liked + (liked - hated) / 2)
    return Signal(np.array([liked]), np.array([hated, liked, top]), np.array([0, 1, LOVED]))
