"""How much less an entry counts for its age."""

from dataclasses import dataclass

import numpy as np

DAY = 86_400_000
# However old an entry is, it counts this much. So what nobody has had lately is still in order of all time.
FLOOR = 1e-4
# A column's trend is drawn to 1 as if by so many more entries.
STEADYING = 3


def fading(times: np.ndarray, as_of: float, half_life: float) -> np.ndarray:
    """1 for an entry of the time `as_of`, and a half for one that is a half-life older."""
    return np.maximum(2 ** np.clip((times - float(as_of)) / half_life, -64, 0), FLOOR)


@dataclass(frozen=True)
class Recency:
    """How the columns' popularity was counted. Times are in milliseconds."""

    half_life: float
    as_of: float
    # What a hit at that time added.
    unit: float

    @property
    def numbers(self) -> np.ndarray:
        return np.array([self.half_life, self.as_of, self.unit], np.float64)
