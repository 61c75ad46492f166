"""The learned prior as a version keeps it: for ids that it never saw, with some entries or with none."""

from dataclasses import dataclass

import numpy as np

# Stored versions were fitted with these features and this share, so both are frozen.
COUNT_FEATURES = 3
# Of the penalty for each entry, the share that pulls to zero and not to the centre. Variational Bayes would
# have all of it do so, which underfits; with none, the centres learn the other side's noise.
TO_ZERO = 0.4


def count_features(counts: np.ndarray, trained: np.ndarray) -> np.ndarray:
    """A line for each count. Nothing is known of counts beyond the `trained` ones."""
    trained = trained[trained > 0]
    n, usual = np.clip(counts, trained.min(), trained.max()), np.exp(np.log(trained).mean())
    return np.column_stack([np.ones(len(n)), n**-0.5 - usual**-0.5, np.log(n / usual) / 4])


def kept_share(constant: np.ndarray, for_entries: np.ndarray) -> np.ndarray:
    """What is left of a centre as the m of the penalty (λ₀ + λn)(x − m)²."""
    return 1 - TO_ZERO * for_entries / (constant + for_entries)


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
