"""The learned prior as a version keeps it: for ids that it never saw, with some entries or with none."""

from dataclasses import dataclass

import numpy as np

from core.objectives.census import Census

COUNT_FEATURES = 3


def count_features(counts: np.ndarray, trained: Census) -> np.ndarray:
    """A line for each count, kept within the `trained` ones. Stored weights depend on these."""
    n, usual = np.clip(counts, trained.least, trained.counts[-1]), trained.usual
    return np.column_stack([np.ones(len(n)), n**-0.5 - usual**-0.5, np.log(n / usual) / 4])


@dataclass(frozen=True, eq=False)
class Centres:
    """What an id's count and pattern add to its side's common centre. Lines are over [factors, bias]."""

    # A line for each feature of the count, and for each id of the other side.
    counted: np.ndarray
    pattern: np.ndarray
    # One element: the bias of an unknown id.
    stranger: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.counted.nbytes + self.pattern.nbytes

    def offsets(self, others: np.ndarray, trained: Census) -> tuple[np.ndarray, np.ndarray]:
        """What a new id's count adds, and what each of its entries does.

        Someone who has only begun is not like those who stopped at as few, so a short list counts for less.
        """
        n = len(others)
        trust = min(n / trained.usual, 1.0)
        counted = count_features(np.array([n]), trained)[0] @ self.counted
        return trust * counted, trust * self.pattern[others] / np.sqrt(n)
