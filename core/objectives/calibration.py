"""From fitted factors to a model that also knows how sure it is."""

from dataclasses import replace
from itertools import product
from statistics import NormalDist

import numpy as np

from core.data.layout import padded_width
from core.data.problem import Problem
from core.kernels.scoring import add_squared_errors
from core.kernels.vector import LANES
from core.learning.loop import Fitted
from core.learning.refiners.penalties import SIDES, Moments, free_lanes
from core.model import LEVELS, Calibration, Model, Side

# Validation entries that calibrate; 30,000 fix a 90% level to about a fifth of a point.
SAMPLE = 30_000
# An id's noise is shrunk to the common level as if it had this many more entries.
NOISE_ENTRIES = 15
# Weights tried for each side's variance. None is 0, so fewer entries always widen an interval.
WEIGHTS = (0.5, 1.0, 2.0, 4.0)


def build_model(problem: Problem, fitted: Fitted, calibration: Calibration | None = None) -> Model:
    """A refit passes the calibration of its held-out twin, as it has no unseen entries of its own."""
    factors, counts = fitted.factors, problem.counts
    width = padded_width(factors.size)
    held = problem.executor.hold(*factors.tables(width + LANES))
    problem.executor.epoch(add_squared_errors, held, width, part="training")
    tables = held.arrays()
    error = max(float(tables[0][:, width].sum(dtype=np.float64)) / problem.training_entries, 1e-6)
    moments = [Moments.of(tables[side], counts[side]) for side in SIDES]
    sides = []
    for side in SIDES:
        noise = (tables[side][:-1, width] / error + NOISE_ENTRIES) / (counts[side] + NOISE_ENTRIES)
        # What each lane adds to a prediction's variance before any entry is seen, and after n entries.
        shares = (moments[side].variance * moments[1 - side].exposure)[
            free_lanes(side, factors.size, width + LANES)
        ]
        shares += 0.01 / len(shares)
        sizes, groups = np.unique(counts[side], return_inverse=True)
        variance = (shares / (1 + np.outer(sizes, shares) / error)).sum(axis=1)[groups]
        variance = fitted.variance[side] if fitted.variance else variance
        sides.append(
            Side(
                problem.ids[side],
                np.array(factors.vectors[side], np.float32, order="C"),
                np.array(factors.biases[side], np.float32),
                counts[side],
                np.append(fitted.noise[side] if fitted.noise else noise, 1).astype(np.float32),
                np.append(variance, max(shares.sum(), variance.max())).astype(np.float32),
                fitted.priors[side],
            )
        )
    model = Model(sides[0], sides[1], problem.scale, calibration or _assumed(error))
    return replace(model, calibration=_calibrate(problem, model, error)) if problem.steered else model


def _assumed(error: float) -> Calibration:
    """With nothing held out: normal errors, halfway between the training error and knowing nothing."""
    quantiles = [NormalDist().inv_cdf(0.5 + min(level, 1 - 1e-6) / 2) for level in LEVELS]
    return Calibration(np.array([(error + 1) / 2, 1, 1]), np.array(quantiles))


def _calibrate(problem: Problem, model: Model, error: float) -> Calibration:
    sample = problem.executor.sample("validation", -(-problem.validation_entries // SAMPLE))
    rows, columns = (np.where(sample[side] < len(problem.ids[side]), sample[side], -1) for side in SIDES)
    limits = problem.limits[columns if model.scale.per_column else 0]
    errors = np.abs(sample.values - np.clip(model.scores(rows, columns), limits[..., 0], limits[..., 1]))
    terms = np.stack(
        [
            model.rows.noise[rows] * model.columns.noise[columns],
            model.rows.variance[rows],
            model.columns.variance[columns],
        ]
    )

    def cost(weights: np.ndarray) -> float:
        """The Laplace likelihood at its best scale, which a few wild errors cannot sway."""
        scales = np.sqrt(weights.astype(np.float32) @ terms)
        return float(np.log(scales).mean() + np.log((errors / scales).mean() + 1e-30))

    weights = min((np.array([error, *pair]) for pair in product(WEIGHTS, WEIGHTS)), key=cost)
    return Calibration(weights, np.quantile(errors / np.sqrt(weights @ terms), LEVELS))
