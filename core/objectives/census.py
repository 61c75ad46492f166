"""What fold-in needs to know of the counts of a side's trained ids, found once."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Census:
    # The distinct counts, ascending, and the first position that has each.
    counts: np.ndarray
    firsts: np.ndarray
    # The least count above 0, and the geometric mean of those above 0.
    least: int
    usual: float

    @staticmethod
    def of(counts: np.ndarray) -> "Census":
        distinct, firsts = np.unique(counts, return_index=True)
        trained = counts[counts > 0]
        return Census(distinct, firsts, int(trained.min()), float(np.exp(np.log(trained).mean())))

    def nearest(self, count: int) -> int:
        """The first position whose count is as near to this one as any."""
        distances = np.abs(self.counts - count)
        return int(self.firsts[distances == distances.min()].min())
