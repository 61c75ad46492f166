"""Fitting a transform g of the values, and the correction that turns its scores into estimates.

The transform is fitted to training entries only, which are read a sample or a shard at a time.

A score is about the mean of g(r). RMSE wants the mean of r, which lies higher, and the other metrics want its
median. So held-out entries are sorted by score into bins, and each bin gets the offset that corrects it.
"""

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
from core.metrics import find_metric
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


# Each offset is a parameter fitted to validation, so it takes many entries to earn one.
BIN_ENTRIES, MOST_BINS = 300, 16
# The corrected score rises at least this fast, so that estimates keep the order of scores.
LEAST_SLOPE = 0.05
# An offset for the mean is found by halving steps from this one, in units of σ.
FIRST_STEP, HALVINGS = 1.5, 11


def bins_of(scores: np.ndarray, most: int = MOST_BINS) -> list[np.ndarray]:
    """Indices of the scores, in ascending bins of equal size."""
    count = min(max(len(scores) // BIN_ENTRIES, 1), most)
    return np.array_split(np.argsort(scores, kind="stable"), count)


def middles(scores: np.ndarray, bins: list[np.ndarray]) -> np.ndarray:
    """Each bin's middle score, nudged so that no two are equal."""
    return scores[[own[len(own) // 2] for own in bins]] + 1e-9 * np.arange(len(bins))


def corrected(
    likelihood: Likelihood, scores: np.ndarray, targets: np.ndarray, columns: np.ndarray, metric: str
) -> Likelihood:
    """Return the likelihood with a correction fitted to some scores and their standardised targets."""
    transform, aim = likelihood.transform, find_metric(metric)
    assert transform is not None
    counted = np.isfinite(scores) & transform.corrects(columns if likelihood.per_column else 0)
    if aim.positive_only:
        counted &= likelihood.is_positive(targets, columns)
    knots = offsets = np.zeros(1)
    if counted.any():
        scores, targets, columns = scores[counted], targets[counted], columns[counted]
        bins = bins_of(scores)
        knots = middles(scores, bins)
        if aim.wants_median:
            offsets = np.array([np.median(targets[own] - scores[own]) for own in bins])
        else:
            offsets = _offsets_for_mean(likelihood, scores, targets, columns, bins)
        rising = offsets + (1 - LEAST_SLOPE) * knots
        rising = (np.maximum.accumulate(rising) + np.minimum.accumulate(rising[::-1])[::-1]) / 2
        offsets = rising - (1 - LEAST_SLOPE) * knots
    return replace(likelihood, transform=replace(transform, knots=knots, offsets=offsets))


def _offsets_for_mean(
    likelihood: Likelihood,
    scores: np.ndarray,
    targets: np.ndarray,
    columns: np.ndarray,
    bins: list[np.ndarray],
) -> np.ndarray:
    members = np.empty(len(scores), np.intp)
    for k, own in enumerate(bins):
        members[own] = k
    _, _, low, high = likelihood.at(columns)
    # No estimate is beyond the range, so a wild value must not drag its whole bin after it.
    values, units = np.clip(likelihood.values_of(targets, columns), low, high), likelihood.unit(columns)
    offsets = np.zeros(len(bins))
    for step in FIRST_STEP * 0.5 ** np.arange(HALVINGS):
        estimates = np.clip(likelihood.values_of(scores + offsets[members], columns), low, high)
        offsets += step * np.sign(np.bincount(members, (values - estimates) / units))
    return offsets
