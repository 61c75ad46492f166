"""Telling repeated measurements from revised values, and reading them as one median for each pair."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from core.changes import Changes
from core.entries import Entries, Source, concatenate, is_symmetric, time_range
from core.levels import Series
from core.metrics import is_clear
from core.observations import combine, duplicates_rule, observation_count, observations, runs
from core.subset import BLOCKS, MOST_CACHED

# The question is settled on about this many observations, and needs this many pairs with three or more.
SAMPLE, FEWEST_PAIRS = 300_000, 30
# Values with no more distinct ones than this are on a scale, as ratings are.
MOST_STEPS = 40
# The earlier observations must lower the squared error by this share. With pure noise, two lower it by 19%.
WORTHWHILE = 0.05


def are_measurements(source: Source) -> bool:
    """Whether the earlier observations of a pair, taken together, foretell its last better than the latest.

    A revised rating is only as good as its latest value. But a few ratings that each changed at random look
    like measurements, so values on a scale must also repeat in most pairs.
    """
    count = observation_count(source)
    if count == source.entry_count or duplicates_rule(source) in ("sum", "first"):
        return False
    observed = concatenate([observations(source, *place) for place in BLOCKS[:: 1 + count // SAMPLE]])
    every = Series(observed.values.astype(np.float64), runs(observed.rows, observed.columns)[1])
    steps, (earlier, last) = len(np.unique(every.values)), every.of(every.sizes >= 3).split_last()
    if len(last) < FEWEST_PAIRS or steps <= 2 or (steps <= MOST_STEPS and np.median(every.sizes) < 2):
        return False
    # In ranks, a few spikes cannot decide.
    ranks = np.sort(every.values).searchsorted
    earlier = Series(ranks(earlier.values), earlier.sizes)
    means, latest = np.bincount(earlier.owners, earlier.values) / earlier.sizes, earlier.split_last()[1]
    # Halfway there, the mean still gains for a level that drifts, and still loses for a value that jumps.
    alone, together = ((own - ranks(last)) ** 2 for own in (latest, (latest + means) / 2))
    return is_clear((1 - WORTHWHILE) * alone - together)


@dataclass(eq=False)
class Measurements:
    """A matrix whose entries are the medians of its pairs' observations."""

    source: Source
    rule = "median"
    _cache: dict[tuple[int, int], Entries] = field(default_factory=dict)

    def __post_init__(self) -> None:
        source = self.source
        self.rows, self.columns, self.entry_count = source.rows, source.columns, source.entry_count
        self.observation_count, self.time_range = observation_count(source), time_range(source)
        self.symmetric = is_symmetric(source)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache out of a pickle, since a worker reads its own blocks."""
        return vars(self) | {"_cache": {}}

    def block(self, i: int, j: int, /) -> Entries:
        block = self._cache.get((i, j)) or combine(self.observations(i, j), "median").entries
        if self.entry_count <= MOST_CACHED:
            self._cache[i, j] = block
        return block

    def observations(self, i: int, j: int, /) -> Changes:
        return observations(self.source, i, j)
