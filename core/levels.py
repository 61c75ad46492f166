"""The levels of pairs that were measured again and again, which take the place of the factors' estimates.

A pair's level is a weighted median of its observations and of the factors' estimate. The newest observation
weighs 1, each earlier one `decay` times the next, and the estimate weighs `prior`. So a pair's own
observations count for more as there are more. Its spread is their mean distance from the level, shrunk
towards that of pairs at the same level.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from core.entries import take
from core.ids import Ids
from core.observations import ranges

# The shares at which the quantiles of (a later observation − level) / spread are stored.
SHARES = np.concatenate([[0, 0.001, 0.0025], np.arange(1, 200) / 200, [0.9975, 0.999, 1]])
# In a pair's spread, the usual spread weighs as much as this many observations.
USUAL_WEIGHT = 3


class Series(NamedTuple):
    """The observed values of some pairs, one pair after another and oldest first, and how many each has."""

    values: np.ndarray
    sizes: np.ndarray

    def split_last(self) -> "tuple[Series, np.ndarray]":
        ends = np.cumsum(self.sizes) - 1
        return Series(np.delete(self.values, ends), self.sizes - 1), self.values[ends]

    def of(self, chosen: np.ndarray) -> "Series":
        firsts, sizes = (np.cumsum(self.sizes) - self.sizes)[chosen], self.sizes[chosen]
        return Series(self.values[ranges(firsts, sizes)], sizes)

    @property
    def owners(self) -> np.ndarray:
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @property
    def ages(self) -> np.ndarray:
        """For each observation, how many of its pair came after it."""
        return np.cumsum(self.sizes).repeat(self.sizes) - 1 - np.arange(len(self.values))


class Medians:
    """Weighted medians of each pair's observations and one guess. They are sorted once, for any weights."""

    def __init__(self, series: Series, guesses: np.ndarray) -> None:
        self.count = len(guesses)
        values, owners = np.append(series.values, guesses), np.append(series.owners, np.arange(self.count))
        order = np.lexsort((values, owners))
        self.values, self.owners = values[order], owners[order]
        self.ages = np.append(series.ages, np.full(self.count, -1))[order]

    def weighted(self, decay: float, prior: float) -> np.ndarray:
        """Each value stands at the middle of its weight, and the median lies on the line between two."""
        weights = np.append(decay ** np.arange(self.ages.max() + 1), prior)[self.ages]
        weights /= np.bincount(self.owners, weights)[self.owners]
        return np.interp(np.arange(self.count) + 0.5, np.cumsum(weights) - weights / 2, self.values)


class PairLevels(NamedTuple):
    """The ascending `level_keys` of some pairs, and their levels and spreads. NaN stands for none."""

    keys: np.ndarray
    values: np.ndarray
    spreads: np.ndarray

    def followed_by(self, later: "PairLevels") -> "PairLevels":
        kept, later = take(self, ~np.isin(self.keys, later.keys)), take(later, np.argsort(later.keys))
        places = kept.keys.searchsorted(later.keys)
        return PairLevels(*(np.insert(own, places, more) for own, more in zip(kept, later, strict=True)))


NO_PAIRS = PairLevels(np.empty(0, np.uint64), np.empty(0, np.float32), np.empty(0, np.float32))


def level_keys(ids: tuple[Ids, Ids], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Keys come from the ids' hashes, so they hold at any positions. Stored levels depend on this formula."""
    return (2 * ids[0].hashes[rows] + ids[1].hashes[columns]) * (np.minimum(rows, columns) >= 0)


@dataclass(eq=False)
class Levels:
    """The level of each pair that a model was trained on, and what is needed to work out another."""

    pairs: PairLevels = NO_PAIRS
    # The decay and the prior.
    weights: np.ndarray = field(default_factory=lambda: np.ones(2))
    # A line of ascending levels, and a line with the usual spread at each.
    usual: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    quantiles: np.ndarray = field(default_factory=lambda: np.zeros(len(SHARES)))
    # The least and the greatest observation.
    range: np.ndarray = field(default_factory=lambda: np.zeros(2))
    # In a model that follows its matrix, these are the pairs that have changed.
    later: PairLevels = NO_PAIRS

    def __bool__(self) -> bool:
        return len(self.pairs.keys) > 0

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.pairs, *self.later))

    def at(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's level and spread, or NaN."""
        values, spreads = np.full((2, len(keys)), np.nan)
        for own in (own for own in (self.pairs, self.later) if len(own.keys)):
            places = np.minimum(own.keys.searchsorted(keys), len(own.keys) - 1)
            found = own.keys[places] == keys
            values[found], spreads[found] = own.values[places[found]], own.spreads[places[found]]
        return values, spreads

    def bounds(self, keys: np.ndarray, share: float, clip: bool) -> np.ndarray:
        """Return a line of lower and one of upper bounds, which hold that share of later observations."""
        values, spreads = self.at(keys)
        lower, upper = np.interp([(1 - share) / 2, (1 + share) / 2], SHARES, self.quantiles)
        bounds = values + np.outer([min(lower, 0), max(upper, 0)], spreads)
        low, high = np.minimum(self.range[0], values), np.maximum(self.range[1], values)
        return np.clip(bounds, low, high) if clip else bounds

    def of_series(self, keys: np.ndarray, series: Series, guesses: np.ndarray) -> PairLevels:
        """Work out the levels of some pairs, whose estimates from the factors are `guesses`."""
        if not len(keys):
            return NO_PAIRS
        values, owners = Medians(series, guesses).weighted(*self.weights), series.owners
        # A spread takes more observations to know than a level does, so they fade more slowly. The level
        # was fitted to them, which uses up one.
        weights = self.weights[0] ** (series.ages / 4)
        distances = np.bincount(owners, weights * np.abs(series.values - values[owners]))
        usual = USUAL_WEIGHT * np.interp(values, *self.usual)
        spreads = (distances + usual) / (np.bincount(owners, weights) - 1 + USUAL_WEIGHT)
        return PairLevels(keys, values.astype(np.float32), spreads.astype(np.float32))
