"""Fitting the levels of pairs that were measured again and again. `core.levels` says what they are."""

from dataclasses import replace
from itertools import product

import numpy as np

from core.entries import concatenate, take
from core.executor.protocol import Executor
from core.ids import SHARDS
from core.levels import SHARES, Levels, Medians, Series
from core.model import Model

DECAYS, PRIORS = (1.0, 0.9, 0.75, 0.5, 0.25), (0.02, 0.15, 0.4, 1.0, 2.5)
# The weights are chosen on about this many observations.
SAMPLE = 300_000
# The usual spread is found in up to `MOST_BANDS` bands of levels, each with `BAND_PAIRS` pairs or more.
BAND_PAIRS, MOST_BANDS = 200, 20


def with_levels(model: Model, executor: Executor) -> Model:
    """Give a model the level of each of the executor's training pairs."""
    shards = [model.series(executor.observations(shard), model) for shard in range(SHARDS)]
    _, series, guesses = zip(*shards, strict=True)
    some = np.searchsorted(np.cumsum([len(own.values) for own in series]), SAMPLE) + 1
    levels = _tuned(concatenate(series[:some]), np.concatenate(guesses[:some]))
    if levels is None:
        return model
    pairs = concatenate([levels.of_series(*shard) for shard in shards])
    levels.pairs = take(pairs, np.argsort(pairs.keys))
    values = np.concatenate([own.values for own in series])
    levels.range = np.array([values.min(), values.max()], np.float64)
    return replace(model, levels=levels)


def _tuned(series: Series, guesses: np.ndarray) -> Levels | None:
    """Choose the weights, and calibrate the intervals, by foretelling each pair's last observation."""
    (earlier, last), guesses = series.of(series.sizes > 1).split_last(), guesses[series.sizes > 1]
    if not len(last):
        return None
    medians = Medians(earlier, guesses)
    weights = min(product(DECAYS, PRIORS), key=lambda own: np.abs(medians.weighted(*own) - last).mean())
    found = medians.weighted(*weights)
    bands = np.array_split(np.argsort(found), np.clip(len(last) // BAND_PAIRS, 1, MOST_BANDS))
    usual = [(np.median(found[own]), np.abs(last - found)[own].mean()) for own in bands]
    levels = Levels(weights=np.array(weights), usual=np.array(usual).T.copy())
    spreads = levels.of_series(np.zeros(len(last), np.uint64), earlier, guesses).spreads
    return replace(levels, quantiles=np.quantile((last - found) / np.maximum(spreads, 1e-30), SHARES))
