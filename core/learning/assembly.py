"""Turning fitted factors into a model, with its uncertainty and its estimates for unknown ids."""

from dataclasses import replace

import numpy as np

from core.data.layout import Factors, centred, padded_width
from core.entries import Source
from core.ids import SHARDS
from core.kernels.descent import add_squared_errors
from core.kernels.fitness import CONSTANT, PRIOR_MEAN
from core.kernels.splitting import add_bias_residuals
from core.kernels.vector import LANES
from core.learning.loop import Fitted
from core.learning.prepared import Prepared
from core.learning.refiners.priors import (
    SIDES,
    LearnedPenalties,
    Moments,
    PriorRegression,
    as_stored,
    free_lanes,
    stored_lanes,
)
from core.learning.symmetry import mirrored
from core.likelihood import Likelihood
from core.model import LearnedPrior, Model, Side

# Intervals are calibrated on this many validation entries, which fixes a 90% level to a fifth of a point.
SAMPLE = 30_000
# An id's noise is shrunk to the common level as if it had this many more entries.
NOISE_ENTRIES = 15


def build_model(prepared: Prepared, fitted: Fitted, likelihood: Likelihood | None = None) -> Model:
    """Build a model from fitted factors. Unless a `likelihood` is given, one is calibrated on validation."""
    factors, counts = fitted.factors, prepared.counts
    width = padded_width(factors.size)
    held = prepared.executor.hold(*factors.buffers(width + LANES))
    prepared.executor.epoch(add_squared_errors, held, width, part="training")
    buffers = held.arrays()
    error = max(float(buffers[0][:, width].sum(dtype=np.float64)) / prepared.training_entries, 1e-6)
    moments = [Moments.of(buffers[side], counts[side]) for side in SIDES]
    sides = []
    for side in SIDES:
        noise = (buffers[side][:-1, width] / error + NOISE_ENTRIES) / (counts[side] + NOISE_ENTRIES)
        if fitted.noise:
            # A Gibbs chain's noise levels drift against its common precision, so they are normalised.
            noise = fitted.noise[side] / np.average(fitted.noise[side], weights=counts[side])
        # What each lane adds to a prediction's variance before any entry is seen, and after n entries.
        free = free_lanes(side, factors.size, width + LANES)
        shares = (moments[side].variance * moments[1 - side].exposure)[free]
        shares += 0.01 / len(shares)
        sizes, groups = np.unique(counts[side], return_inverse=True)
        variance = (shares / (1 + np.outer(sizes, shares) / error)).sum(axis=1)[groups]
        variance = fitted.variance[side] if fitted.variance else variance
        sides.append(
            Side(
                prepared.ids[side],
                np.array(factors.vectors[side], np.float32, order="C"),
                np.array(factors.biases[side], np.float32),
                counts[side],
                np.append(noise, 1).astype(np.float32),
                np.append(variance, max(shares.sum(), variance.max())).astype(np.float32),
                fitted.priors[side],
                learned_prior=fitted.learned_prior[side] if fitted.learned_prior else None,
            )
        )
    model = Model(sides[0], sides[1], likelihood or prepared.likelihood, fences=prepared.fences)
    model = mirrored(model) if prepared.symmetric else model
    if likelihood:
        return model
    likelihood = replace(prepared.likelihood, curve=prepared.curve_for(factors))
    model = replace(model, likelihood=likelihood.uncalibrated(error))
    return replace(model, likelihood=_calibrate(prepared, model, error)) if prepared.validated else model


def _calibrate(prepared: Prepared, model: Model, error: float) -> Likelihood:
    sample = prepared.sample(SAMPLE)
    rows, columns = (np.where(sample[side] < len(prepared.ids[side]), sample[side], -1) for side in SIDES)
    # The matrix's range is the test part's too, so the calibration keeps to that of the training values.
    own, (low, high) = model.likelihood, prepared.trained_range
    terms = np.stack(model.variance_terms(rows, columns))
    found = replace(own, low=low, high=high).calibrated(model.scores(rows, columns), sample, terms, error)
    return replace(found, low=own.low, high=own.high)


SWEEPS = 3
# When the bias of unknown ids is estimated, each entry beyond its first multiplies an id's weight by this.
FADING = 0.3
# All entries together weigh as much as this many ids with one. They decide where no id is rare.
COMMON = 10
# An unknown id may be a rare one, or a new one that is like any other. The two count alike, unless ids with
# one entry have about this share of all entries or more: rare ones must then be turning up all the time.
MANY_RARE = 0.02
# Beside the new ids of a time split, the estimate from rare ids weighs as much as this many ids.
GUESS_IDS = 3


def with_cold_start(prepared: Prepared, fitted: Fitted, held_out: Model | None = None) -> Fitted:
    """Add the learned prior that fold-in needs for unknown ids, and the bias that they are scored with.

    The prior is fitted to the finished factors, which may have a basis of their own, as an average of samples
    has. The refit of a time split has no new ids to learn the bias from, so it follows its `held_out` model.
    """
    # An id that is folded in need have no attributes.
    prepared, counts = replace(prepared, attributes=(None, None)), prepared.counts
    factors = centred(fitted.factors, counts)
    factors = replace(
        factors,
        unknown_biases=_bias_from_held_out(prepared, factors, held_out)
        if held_out
        else _bias_from_rare_ids(prepared, factors),
    )
    if prepared.upcoming:
        factors = replace(factors, unknown_biases=_bias_from_new_ids(prepared, factors, prepared.upcoming))
    for side in SIDES:
        empty = counts[side] == 0
        factors.vectors[side][empty], factors.biases[side][empty] = 0, factors.unknown_biases[side]
    size, buffers = factors.size, factors.buffers()
    error = prepared.score(prepared.hold(factors), size, "training").loss() ** 2
    penalties = LearnedPenalties(counts, size, padded_width(size), error)
    priors, stored = penalties.priors(buffers, error), []
    for side, prior in enumerate(priors):
        regression = PriorRegression(prepared, side, size, penalties.noise / prior[CONSTANT])
        # Finished factors lie close to their prior means, so a λ₀ learned here would pin a new id to its
        # prior mean.
        regression.settle(prepared, buffers, prior, penalties.noise, 0.0, SWEEPS, adapt=False)
        counted, implicit = (np.hstack(list(y)) for y in (regression.weights, regression.implicit_weights))
        counted[0] -= prior[PRIOR_MEAN]
        lanes = stored_lanes(side, size)
        unknown_bias = np.array([factors.unknown_biases[side]], np.float32)
        stored.append(LearnedPrior(counted.take(lanes, 1), implicit.take(lanes, 1), unknown_bias))
    rows, columns = (as_stored(side, size, priors[side]) for side in SIDES)
    return replace(fitted, factors=factors, priors=(rows, columns), learned_prior=(stored[0], stored[1]))


def _bias_from_rare_ids(prepared: Prepared, factors: Factors) -> tuple[float, float]:
    """Put the bias of unknown ids between the average one and that of rare ids (Good 1953)."""
    buffers = prepared.executor.hold(
        *(np.column_stack([biases, np.zeros(len(biases))]) for biases in factors.biases)
    )
    prepared.executor.epoch(add_bias_residuals, buffers, part="training")
    levels = []
    for buffer, counts in zip(buffers.arrays(), prepared.counts, strict=True):
        weights = (FADING ** (counts - 1.0) / np.maximum(counts, 1)) + COMMON / prepared.training_entries
        rare, average = weights @ buffer[:, 1] / (weights @ counts), buffer[:, 1].sum() / counts.sum()
        odds = 1 + 2 * (np.count_nonzero(counts == 1) / counts.sum() / MANY_RARE) ** 2
        levels.append(float((odds * rare + average) / (odds + 1)))
    return levels[0], levels[1]


def _bias_from_held_out(prepared: Prepared, factors: Factors, held_out: Model) -> tuple[float, float]:
    """Keep the bias of unknown ids as far from the average bias as it is in the held-out model."""
    rows, columns = (
        float(
            side.unknown_bias
            - np.average(side.biases, weights=side.counts)
            + np.average(biases, weights=counts)
        )
        for side, biases, counts in zip(
            (held_out.rows, held_out.columns), factors.biases, prepared.counts, strict=True
        )
    )
    return rows, columns


def _bias_from_new_ids(prepared: Prepared, factors: Factors, upcoming: Source) -> tuple[float, float]:
    """Fit the bias of unknown ids to the entries of new ids, shrunk towards its present value."""
    theirs, guess = (upcoming.rows, upcoming.columns), np.array(factors.unknown_biases)
    places = [own.find_hashes(ids.hashes) for own, ids in zip(prepared.ids, theirs, strict=True)]
    biases = [np.append(own, unknown_bias) for own, unknown_bias in zip(factors.biases, guess, strict=True)]
    gram, sums, counts = np.zeros((2, 2)), np.zeros(2), [np.zeros(len(ids)) for ids in theirs]
    for i, j in np.ndindex(SHARDS, SHARDS):
        block = upcoming.block(i, j)
        rows, columns = (places[side][block[side]] for side in SIDES)
        # Estimates are clipped, so a wild value must not count for more than the range.
        values = np.clip(block.values, *prepared.likelihood.at(columns)[2:])
        is_new = np.stack([rows < 0, columns < 0]).astype(np.float64)
        gram += is_new @ is_new.T
        sums += is_new @ (
            prepared.likelihood.standardise(values, columns) - biases[0][rows] - biases[1][columns]
        )
        for side in SIDES:
            np.add.at(counts[side], block[side], is_new[side])
    # One id with most of the entries is still one id, so the guess weighs as ids of that size.
    sizes = np.maximum([own @ own / max(own.sum(), 1) for own in counts], 1)
    row, column = (guess + np.linalg.solve(gram + GUESS_IDS * np.diag(sizes), sums)).tolist()
    return row, column
