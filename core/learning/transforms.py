"""Fitting a transform g of the values to training entries, which are read a sample or a shard at a time."""

from dataclasses import replace

import numpy as np

from core.entries import Entries
from core.executor.protocol import Executor
from core.ids import SHARDS, Ids
from core.likelihood import (
    ColumnMoments,
    Likelihood,
    Transform,
    compress,
    fit_likelihood,
    fit_powers,
    fit_shifts,
)
from core.model import Model
from core.recipe import TransformChoice

# Shifts and powers are chosen on a sample of this many training entries.
TRANSFORM_SAMPLE = 1_000_000


def transformed_likelihood(
    executor: Executor,
    plain: Likelihood,
    moments: ColumnMoments,
    choice: TransformChoice,
    columns: Ids,
    like: Model | None,
) -> Likelihood:
    """Fit a transform and its scale to entries that are not standardised yet.

    Columns that the model `like` has keep their transform.
    """
    sample = executor.sample("training", -(-int(moments.counts.sum()) // TRANSFORM_SAMPLE))
    power, shift = _shape(sample, choice, len(columns) * plain.per_column)
    if like and (old := like.likelihood.transform):
        places = like.columns.ids.find_hashes(columns.hashes[: len(power) - 1])
        kept = np.append(places >= 0, True)
        old = old.take(np.append(places, -1))
        power, shift = np.where(kept, (old.power, old.shift), (power, shift))
    fitted = fit_likelihood(_of_images(executor, moments, power[-1:], shift[-1:]), moments, False)
    mean, spread = fitted.mean, fitted.spread
    if plain.per_column:
        own = fit_likelihood(_of_images(executor, moments, power[:-1], shift[:-1]), moments, True)
        # The columns' images share no unit, so one with no entries has the transform of all values together.
        seen = np.append(moments.counts > 0, False)
        mean, spread = np.where(seen, own.mean, mean), np.where(seen, own.spread, spread)
        power, shift = np.where(seen, power, power[-1]), np.where(seen, shift, shift[-1])
    return replace(plain, mean=mean, spread=spread, transform=Transform(power, shift, plain.spread))


def _shape(sample: Entries, choice: TransformChoice, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose the power and shift of each of `size` columns, and last those of all values together."""

    def fit(groups: np.ndarray, count: int) -> np.ndarray:
        shift = fit_shifts(sample.values, groups, count)
        if choice == "by_skew":
            return np.stack([fit_powers(sample.values, groups, shift), shift])
        return np.stack([np.full(count, 0.0 if choice == "log" else float(choice)), shift])

    whole = fit(np.zeros_like(sample.columns), 1)
    if size:
        sampled = np.bincount(sample.columns[sample.values != 0], minlength=size) > 0
        whole = np.hstack([np.where(sampled, fit(sample.columns, size), whole), whole])
    return whole[0], whole[1]


def _of_images(
    executor: Executor, moments: ColumnMoments, power: np.ndarray, shift: np.ndarray
) -> ColumnMoments:
    """Find the moments of the transformed values. There is one power and shift, or one for each column."""
    size = len(moments.counts)
    origins, sums, squares = compress(moments.origins, power, shift), np.zeros(size), np.zeros(size)
    for shard in range(SHARDS):
        _, columns, values = executor.shard("training", shard)
        k = columns if len(power) > 1 else 0
        images = compress(values, power[k], shift[k]) - origins[columns]
        sums += np.bincount(columns, images, size)
        squares += np.bincount(columns, images**2, size)
    return moments._replace(origins=origins, sums=sums, squares=squares)
