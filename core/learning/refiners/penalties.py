"""The penalty (λ₀ + λn)(x − m)² of each lane, as given or as learned from the factors themselves.

Variational Bayes with independent normal lanes leads to just this form: λ₀ is the noise over the lane's
prior variance, and λ is the other side's mean posterior variance. So no grid of penalties is searched.
"""

from dataclasses import dataclass

import numpy as np

from core.data.layout import FIRST
from core.kernels.fitness import CENTRE, CONSTANT, FREE, PER_ENTRY

SIDES = (0, 1)
# The prior variances and the posterior ones depend on each other; a few turns bring them close enough.
TURNS = 5


def free_lanes(side: int, size: int, width: int) -> np.ndarray:
    free = np.zeros(width, bool)
    free[side] = free[FIRST : FIRST + size] = True
    return free


def as_buffer(
    side: int, size: int, centre: np.ndarray, constant: np.ndarray, per_entry: np.ndarray
) -> np.ndarray:
    """A prior as the kernels want it. Lanes that may not change get a harmless 1."""
    free = free_lanes(side, size, len(centre))
    prior = np.zeros((4, len(centre)), np.float32)
    prior[CENTRE], prior[PER_ENTRY], prior[FREE] = centre * free, per_entry * free, free
    prior[CONSTANT] = np.where(free, np.clip(constant, 1e-6, 1e12), 1)
    return prior


def stored_lanes(side: int, size: int) -> list[int]:
    """The lanes of [factors, bias]."""
    return [*range(FIRST, FIRST + size), side]


def as_stored(side: int, size: int, prior: np.ndarray) -> np.ndarray:
    """The same prior over [factors, bias], as a model keeps it."""
    return np.ascontiguousarray(prior[:FREE, stored_lanes(side, size)])


def from_stored(side: int, stored: np.ndarray, width: int) -> np.ndarray:
    size = stored.shape[1] - 1
    lines = np.zeros((3, width))
    lines[:, stored_lanes(side, size)] = stored
    return as_buffer(side, size, *lines)


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each lane of a buffer: the mean and variance over ids, and the mean square over entries."""

    mean: np.ndarray
    variance: np.ndarray
    exposure: np.ndarray

    @staticmethod
    def of(buffer: np.ndarray, counts: np.ndarray) -> "Moments":
        lines = buffer[:-1]
        weights = np.stack([np.full(len(counts), 1 / len(counts)), counts / counts.sum()]).astype(np.float32)
        mean = (weights[0] @ lines).astype(np.float64)
        square, exposure = (weights @ (lines * lines)).astype(np.float64)
        return Moments(mean, np.maximum(square - mean**2, 0), exposure)


class LearnedPenalties:
    def __init__(self, counts: tuple[np.ndarray, np.ndarray], size: int, width: int, error: float) -> None:
        """`error` is the mean squared training error."""
        self.counts, self.size, self.noise = counts, size, max(error, 1e-6)
        self.groups = [np.unique(n, return_counts=True) for n in counts]
        self.free = [free_lanes(side, size, width) for side in SIDES]
        # For each side and lane: the posterior variance, averaged over ids and over entries.
        self.posterior_by_id = np.zeros((2, width))
        self.posterior_by_entry = np.zeros((2, width))

    def priors(self, buffers: tuple[np.ndarray, np.ndarray], error: float) -> list[np.ndarray]:
        moments = [Moments.of(buffer, n) for buffer, n in zip(buffers, self.counts, strict=True)]
        constants = np.zeros_like(self.posterior_by_id)
        for _ in range(TURNS):
            for side in SIDES:
                sizes, members = self.groups[side]
                # Few ids say little about their spread; one made-up id of small size keeps it from zero.
                spread = moments[side].variance + self.posterior_by_id[side] + 0.01 / members.sum()
                constants[side] = self.noise / spread
                exposure = moments[1 - side].exposure + self.posterior_by_entry[1 - side]
                variances = self.free[side] * self.noise / (constants[side] + np.outer(sizes, exposure))
                self.posterior_by_id[side] = members @ variances / members.sum()
                self.posterior_by_entry[side] = (members * sizes) @ variances / (members @ sizes)
            rows, columns = self.posterior_by_entry
            unseen = rows @ (moments[1].exposure + columns) + columns @ moments[0].exposure
            self.noise = min(max(error + float(unseen), 1e-6), max(1.0, error))
        return [
            as_buffer(s, self.size, moments[s].mean, constants[s], self.posterior_by_entry[1 - s])
            for s in SIDES
        ]
