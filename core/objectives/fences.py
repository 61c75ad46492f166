"""The limits beyond which a value is an outlier, which a model neither learns from nor answers by."""

from dataclasses import dataclass

import numpy as np

from core.entries import contains
from core.ids import Ids
from core.objectives.scale import Scale

LARGEST = float(np.finfo(np.float32).max)
# An outlier is at least this many times as far as any other value from the opposite end of their range.
# For ratings from 1 to 5, that is above 17 or below −11.
LEAST_RATIO = 4
# Within one column the ratio is higher, since a lone 0 among 9s and 10s is still a real answer.
COLUMN_RATIO = 10
# Fewer values than this have no outliers.
FEWEST_VALUES = 10


@dataclass(frozen=True, eq=False)
class Fences:
    # The ascending hashes of the columns that have limits of their own.
    columns: np.ndarray
    # A line of lower limits and a line of upper ones, as float32: one for each of those columns, and a last
    # for all others. A value at a limit is inside.
    limits: np.ndarray

    @staticmethod
    def of(low: np.ndarray | float, high: np.ndarray | float, columns: np.ndarray | None = None) -> "Fences":
        limits = np.clip(np.vstack([low, high]), -LARGEST, LARGEST).astype(np.float32)
        return Fences(np.empty(0, np.uint64) if columns is None else columns, limits)

    @staticmethod
    def around(scale: Scale, columns: Ids, counts: np.ndarray) -> "Fences":
        """For a version that was stored with no fences: the narrowest that its ranges allow."""
        if not scale.per_column:
            margin = (LEAST_RATIO - 1) * (scale.high - scale.low).item() or np.inf
            return Fences.of(scale.low - margin, scale.high + margin)
        is_judged = (np.append(counts, 0) >= FEWEST_VALUES) & (scale.high > scale.low)
        margins = np.where(is_judged, (COLUMN_RATIO - 1) * (scale.high - scale.low), np.inf)
        return Fences.of(scale.low - margins, scale.high + margins, columns.hashes)

    def admit(self, values: np.ndarray, ids: Ids, columns: np.ndarray | int) -> np.ndarray:
        """Whether each value is inside. `columns` are positions among `ids`, where -1 is a new column."""
        places: np.ndarray | int = -1
        if len(self.columns):
            hashes = ids.hashes[columns]
            has_own = contains(self.columns, hashes) & np.greater_equal(columns, 0)
            places = np.where(has_own, np.searchsorted(self.columns, hashes), -1)
        low, high = self.limits[:, places]
        return (values >= low) & (values <= high)

    def admit_range(self, low: float, high: float) -> bool:
        """Whether every value of this range is inside, in any column."""
        return bool(self.limits[0].max() <= low and high <= self.limits[1].min())


NO_FENCES = Fences.of(-LARGEST, LARGEST)
