"""From fitted factors to a model that also knows how sure it is."""

from dataclasses import replace

import numpy as np

from core.data.layout import padded_width
from core.kernels.scoring import HIGH, LOW, add_squared_errors
from core.kernels.vector import LANES
from core.learning.loop import Fitted
from core.learning.prepared import Prepared
from core.learning.refiners.penalties import SIDES, Moments, free_lanes
from core.likelihood import Likelihood
from core.model import Model, Side

# Validation entries that calibrate; 30,000 fix a 90% level to about a fifth of a point.
SAMPLE = 30_000
# An id's noise is shrunk to the common level as if it had this many more entries.
NOISE_ENTRIES = 15


def build_model(prepared: Prepared, fitted: Fitted, twin: Model | None = None) -> Model:
    """A refit has no unseen entries, so it takes what is fitted to those from its held-out twin."""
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
            # A chain's levels drift against its common precision, and a refit's would drift elsewhere.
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
    if twin:
        return Model(sides[0], sides[1], twin.likelihood)
    model = Model(sides[0], sides[1], prepared.likelihood_for(factors).uncalibrated(error))
    return replace(model, likelihood=_calibrate(prepared, model, error)) if prepared.validated else model


def _calibrate(prepared: Prepared, model: Model, error: float) -> Likelihood:
    sample = prepared.executor.sample("validation", -(-prepared.validation_entries // SAMPLE))
    rows, columns = (np.where(sample[side] < len(prepared.ids[side]), sample[side], -1) for side in SIDES)
    limits = prepared.limits[columns if model.likelihood.per_column else 0]
    errors = np.abs(sample.values - np.clip(model.scores(rows, columns), limits[..., LOW], limits[..., HIGH]))
    terms = np.stack(model.variance_terms(rows, columns))
    return model.likelihood.calibrated(errors, terms, error)
