"""What a version that has the learned prior needs for ids that it never saw.

It is fitted to the finished factors, which may have a basis of their own, as an average of samples has.
"""

from dataclasses import replace

import numpy as np

from core.data.layout import Factors, centred, padded_width
from core.kernels.fitness import CENTRE, CONSTANT
from core.kernels.splitting import add_bias_residuals
from core.learning.loop import Fitted
from core.learning.prepared import Prepared
from core.learning.refiners.centring import Centring
from core.learning.refiners.penalties import SIDES, LearnedPenalties, as_stored, stored_lanes
from core.objectives.centres import Centres

SWEEPS = 3
# In an unknown id's bias, an id weighs this much less for each entry beyond its first.
FADING = 0.3
# All entries together weigh as much as this many ids with one. They decide where no id is rare.
COMMON = 10


def for_newcomers(prepared: Prepared, fitted: Fitted) -> Fitted:
    # An id that is folded in need have no attributes.
    prepared, counts = replace(prepared, attributes=(None, None)), prepared.counts
    factors = centred(fitted.factors, counts)
    factors = replace(factors, strangers=_strangers(prepared, factors))
    for side in SIDES:
        empty = counts[side] == 0
        factors.vectors[side][empty], factors.biases[side][empty] = 0, factors.strangers[side]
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
        stranger = np.array([factors.strangers[side]], np.float32)
        stored.append(Centres(counted.take(lanes, 1), pattern.take(lanes, 1), stranger))
    rows, columns = (as_stored(side, size, priors[side]) for side in SIDES)
    return replace(fitted, factors=factors, priors=(rows, columns), centres=(stored[0], stored[1]))


def _strangers(prepared: Prepared, factors: Factors) -> tuple[float, float]:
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
