"""The part `factors`: what predicts values."""

from collections.abc import Mapping

import numpy as np

from core.ids import Ids
from core.likelihood import LEVELS, Likelihood
from core.model import Model, Side
from core.storing.arrays import SIDES, checked_array, damaged

SIDE_ARRAYS = ("factors", "biases", "counts", "noise", "variance", "prior")
SCALE_ARRAYS = ("mean", "spread", "low", "high")
# Each is the path of an array within a `Model`.
NAMES = [
    *(f"{side}/{name}" for side in SIDES for name in SIDE_ARRAYS),
    *(f"scale/{name}" for name in SCALE_ARRAYS),
    "calibration/weights",
    "calibration/quantiles",
]


def read(arrays: Mapping[str, np.ndarray], prefix: str, ids: list[Ids]) -> Model:
    width = checked_array(arrays, f"{prefix}/rows/factors", np.float32, (None, None)).shape[1]
    sides = []
    for side, side_ids in zip(SIDES, ids, strict=True):
        n = len(side_ids)
        shapes = [(n, width), (n,), (n,), (n + 1,), (n + 1,), (3, width + 1)]
        factors, biases, counts, noise, variance, prior = [
            checked_array(
                arrays, f"{prefix}/{side}/{name}", np.int32 if name == "counts" else np.float32, shape
            )
            for name, shape in zip(SIDE_ARRAYS, shapes, strict=True)
        ]
        sides.append(Side(side_ids, factors, biases, counts, noise, variance, prior))
    size = (
        1 if len(checked_array(arrays, f"{prefix}/scale/mean", np.float64, (None,))) == 1 else len(ids[1]) + 1
    )
    mean, spread, low, high = (
        checked_array(arrays, f"{prefix}/scale/{name}", np.float64, (size,)) for name in SCALE_ARRAYS
    )
    weights = checked_array(arrays, f"{prefix}/calibration/weights", np.float64, (3,))
    quantiles = checked_array(arrays, f"{prefix}/calibration/quantiles", np.float64, LEVELS.shape)
    likelihood = Likelihood(mean, spread, low, high, None, weights, quantiles)
    positive = [weights, *(array for side in sides for array in (side.noise, side.variance))]
    if likelihood.spread.min() <= 0 or min(array.min() for array in positive) < 0:
        raise damaged("a spread or a variance is negative")
    return Model(sides[0], sides[1], likelihood)
