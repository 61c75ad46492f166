"""A model's factors as the start for other entries."""

import numpy as np

from core.data.layout import FIRST, Factors, aligned_zeros, padded_width
from core.kernels.fitness import Fitness
from core.learning.prepared import Prepared
from core.learning.refiners.als import NoArguments, als
from core.learning.refiners.penalties import from_stored
from core.model import Model


def factors_of(model: Model) -> Factors:
    return Factors((model.rows.factors, model.columns.factors), (model.rows.biases, model.columns.biases))


def carried_over(prepared: Prepared, model: Model) -> Factors:
    """The model's factors for the prepared ids, on their scale. New ids are solved for, as in fold-in."""
    old, sides = factors_of(model), (model.rows, model.columns)
    places = [side.ids.find_hashes(ids.hashes) for side, ids in zip(sides, prepared.ids, strict=True)]
    known = [found >= 0 for found in places]
    mean, spread, _, _ = model.likelihood.at(places[1])
    new_mean, new_spread, _, _ = prepared.likelihood.at(np.arange(len(places[1])))
    ratio = np.broadcast_to(spread / new_spread, known[1].shape) * known[1]
    typical = np.median(ratio[known[1]]) if known[1].any() else 0.0
    # Both sides share the change of σ, so that they stay in balance.
    half = np.sqrt(typical) or 1.0
    p = old.vectors[0][places[0]] * (known[0] * half).astype(np.float32)[:, None]
    q = old.vectors[1][places[1]] * (ratio / half).astype(np.float32)[:, None]
    c = old.biases[0][places[0]] * known[0] * typical
    d = old.biases[1][places[1]] * ratio + known[1] * (mean - new_mean) / new_spread
    buffers = Factors((p, q), (c, d)).buffers()
    for side in (0, 1):
        if not known[side].all():
            prior = from_stored(side, sides[side].prior, padded_width(old.size))
            fitness = Fitness(
                buffers[1 - side], prior, FIRST + old.size + old.size % 2, 1.0, 0.0, np.uint64(0)
            )
            lines, hashes = buffers[side][:-1], prepared.ids[side].hashes.copy()
            own = (lines, aligned_zeros(len(lines), 0), hashes, np.where(known[side], -1.0, 0.0))
            prepared.executor.side(als, side, own, fitness, NoArguments())
    return Factors.of(buffers, old.size)
