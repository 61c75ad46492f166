"""From a score to the estimate that a metric wants.

A score is about the mean of g(r). RMSE wants the mean of r, which lies higher, and the other metrics its
median. So held-out entries are sorted by score into bins, and each bin gets the offset that makes it right.
"""

from dataclasses import replace

import numpy as np

from core.likelihood import Likelihood
from core.metrics import find_metric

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
    """The scale with a correction fitted to some scores and the standardised values that they aim at."""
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
