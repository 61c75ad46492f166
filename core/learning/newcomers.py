"""What a version that has the learned prior needs for ids that it never saw.

It is fitted to the finished factors, which may have a basis of their own, as an average of samples has.
"""

from dataclasses import replace

import numpy as np

from core.data.layout import Factors, centred, padded_width
from core.entries import Source
from core.ids import SHARDS
from core.kernels.fitness import CENTRE, CONSTANT
from core.kernels.splitting import add_bias_residuals
from core.learning.loop import Fitted
from core.learning.prepared import Prepared
from core.learning.refiners.centring import Centring
from core.learning.refiners.penalties import SIDES, LearnedPenalties, as_stored, stored_lanes
from core.model import LearnedPrior, Model

SWEEPS = 3
# In an unknown id's bias, an id weighs this much less for each entry beyond its first.
FADING = 0.3
# All entries together weigh as much as this many ids with one. They decide where no id is rare.
COMMON = 10
# Beside real newcomers, the guess from rare ids weighs as much as this many.
GUESS_IDS = 3


def for_newcomers(prepared: Prepared, fitted: Fitted, twin: Model | None = None) -> Fitted:
    """A refit has no newcomers to learn from, so with a time split it follows its held-out `twin`."""
    # An id that is folded in need have no attributes.
    prepared, counts = replace(prepared, attributes=(None, None)), prepared.counts
    factors = centred(fitted.factors, counts)
    factors = replace(
        factors, unknown_biases=_as_twin(prepared, factors, twin) if twin else _as_rare(prepared, factors)
    )
    if prepared.upcoming:
        factors = replace(factors, unknown_biases=_as_upcoming(prepared, factors, prepared.upcoming))
    for side in SIDES:
        empty = counts[side] == 0
        factors.vectors[side][empty], factors.biases[side][empty] = 0, factors.unknown_biases[side]
    size, buffers = factors.size, factors.buffers()
    error = prepared.score(prepared.hold(factors), size, "training").loss() ** 2
    penalties = LearnedPenalties(counts, size, padded_width(size), error)
    priors, stored = penalties.priors(buffers, error), []
    for side, prior in enumerate(priors):
        centring = Centring(prepared, side, size, penalties.noise / prior[CONSTANT])
        # Finished factors lie close to their centres, so a λ₀ learned here would pin a new id to its own.
        centring.settle(prepared, buffers, prior, penalties.noise, 0.0, SWEEPS, adapt=False)
        counted, pattern = (np.hstack(list(y)) for y in (centring.weights, centring.pattern))
        counted[0] -= prior[CENTRE]
        lanes = stored_lanes(side, size)
        unknown_bias = np.array([factors.unknown_biases[side]], np.float32)
        stored.append(LearnedPrior(counted.take(lanes, 1), pattern.take(lanes, 1), unknown_bias))
    rows, columns = (as_stored(side, size, priors[side]) for side in SIDES)
    return replace(fitted, factors=factors, priors=(rows, columns), learned_prior=(stored[0], stored[1]))


def _as_rare(prepared: Prepared, factors: Factors) -> tuple[float, float]:
    """The entries of ids that were never seen are most like those of ids seen once (Good 1953)."""
    buffers = prepared.executor.hold(
        *(np.column_stack([biases, np.zeros(len(biases))]) for biases in factors.biases)
    )
    prepared.executor.epoch(add_bias_residuals, buffers, part="training")
    levels = []
    for buffer, counts in zip(buffers.arrays(), prepared.counts, strict=True):
        weights = (FADING ** (counts - 1.0) / np.maximum(counts, 1)) + COMMON / prepared.training_entries
        levels.append(float(weights @ buffer[:, 1] / (weights @ counts)))
    return levels[0], levels[1]


def _as_twin(prepared: Prepared, factors: Factors, twin: Model) -> tuple[float, float]:
    """As far from the bias of a usual entry."""
    rows, columns = (
        float(
            side.unknown_bias
            - np.average(side.biases, weights=side.counts)
            + np.average(biases, weights=counts)
        )
        for side, biases, counts in zip(
            (twin.rows, twin.columns), factors.biases, prepared.counts, strict=True
        )
    )
    return rows, columns


def _as_upcoming(prepared: Prepared, factors: Factors, upcoming: Source) -> tuple[float, float]:
    """Least squares on the entries of new ids. Where those ids are few, it stays near `strangers`."""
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
