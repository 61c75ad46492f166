"""Reading a stored model of values: its factors, likelihood, learned prior and outlier fences.

Arrays have their stored names here. `core.version.ATTRIBUTES` maps those that differ in a `Model`.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from core.ids import Ids
from core.likelihood import LEVELS, STRAIGHT, Curve, Likelihood, Transform
from core.model import COUNT_FEATURES, LearnedPrior, Model, Side
from core.outliers import Fences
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
TRANSFORM_NAMES = [f"scale/transform/{name}" for name in ("power", "shift", "unit", "knots", "offsets")]
CURVE_NAMES = ["response/knots", "response/offsets"]
BAND_NAMES = ["calibration/bands", "calibration/band_quantiles"]


def read(arrays: Mapping[str, np.ndarray], prefix: str, ids: list[Ids], parts: list[str]) -> Model:
    """Read the part `factors`, with those of the `parts` that turn its scores into estimates."""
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
    if min(array.min() for side in sides for array in (side.noise, side.variance)) < 0:
        raise damaged("a spread or a variance is negative")
    return Model(sides[0], sides[1], _read_likelihood(arrays, prefix, len(ids[1]), parts))


def _read_likelihood(
    arrays: Mapping[str, np.ndarray], prefix: str, columns: int, parts: list[str]
) -> Likelihood:
    def array(name: str, *shape: int | None) -> np.ndarray:
        return checked_array(arrays, f"{prefix}/{name}", np.float64, shape)

    size = 1 if len(array("scale/mean", None)) == 1 else columns + 1
    mean, spread, low, high = (array(f"scale/{name}", size) for name in SCALE_ARRAYS)
    weights = array("calibration/weights", 3)
    if spread.min() <= 0 or weights.min() < 0:
        raise damaged("a spread or a variance is negative")
    transform, curve = None, STRAIGHT
    if "transform" in parts:
        transform = Transform(*(array(name, size) for name in TRANSFORM_NAMES[:3]))
        power, least = transform.power, min(transform.shift.min(), transform.unit.min())
        if power.min() < 0 or power.max() > 1 or least < 1e-100:
            raise damaged("a power, a shift or a spread of its transform is out of range")
    if transform or "response" in parts:
        knots, offsets = TRANSFORM_NAMES[3:] if transform else CURVE_NAMES
        curve = Curve(scores := array(knots, None), array(offsets, len(scores)))
        # Where the curve is nearly flat, rounding may make it fall a little.
        if not len(scores) or (np.diff([scores, scores + curve.offsets]) < -1e-9).any():
            raise damaged("its response curve does not rise")
    bands, quantiles = np.zeros(1), array("calibration/quantiles", len(LEVELS))[None]
    if "bands" in parts:
        bands = array(BAND_NAMES[0], None)
        quantiles = array(BAND_NAMES[1], len(bands), len(LEVELS))
        if not len(bands) or (np.diff(bands) < 0).any():
            raise damaged("its bands of scores are not in order")
    binary = "probabilities" in parts
    return Likelihood(mean, spread, low, high, transform, curve, binary, weights, bands, quantiles)


def check_transform(choice: object, model: Model) -> None:
    """Check that the recipe's `transform` agrees with the arrays, as refining and updating rely on it."""
    own = model.likelihood.transform
    if choice == "none":
        agrees = own is None or bool((own.power == 1).all() and (own.shift == 1).all())
    else:
        is_power = isinstance(choice, int | float) and 0 < choice <= 1
        agrees = own is not None and (is_power or choice in ("log", "by_skew"))
    if not agrees:
        raise damaged("its recipe's transform does not match its arrays")


LEARNED_PRIOR_ARRAYS = ("counted", "pattern", "stranger")
LEARNED_PRIOR_NAMES = [f"{side}/centres/{name}" for side in SIDES for name in LEARNED_PRIOR_ARRAYS]


def read_learned_prior(arrays: Mapping[str, np.ndarray], prefix: str, model: Model) -> Model:
    """Add the part `centres`, which is the learned prior that fold-in uses for unknown ids."""

    def with_prior(name: str, own: Side, other: Side) -> Side:
        if own.counts.max(initial=0) <= 0:
            raise damaged(f"its {name} have centres but no entries")
        width = own.prior.shape[1]
        shapes = (COUNT_FEATURES, width), (len(other.ids), width), (1,)
        parts = (
            checked_array(arrays, f"{prefix}/{name}/centres/{array}", np.float32, shape)
            for array, shape in zip(LEARNED_PRIOR_ARRAYS, shapes, strict=True)
        )
        return replace(own, learned_prior=LearnedPrior(*parts))

    rows, columns = model.rows, model.columns
    return replace(
        model, rows=with_prior("rows", rows, columns), columns=with_prior("columns", columns, rows)
    )


FENCE_NAMES = ["fences/columns", "fences/limits"]


def pack_fences(fences: Fences) -> dict[str, np.ndarray]:
    return dict(zip(FENCE_NAMES, (fences.columns, fences.limits), strict=True))


def read_fences(arrays: Mapping[str, np.ndarray], model: Model) -> Fences:
    """Read the fences, or derive them for a version that was stored without any.

    They are not a part, since a reader that ignores them makes the same predictions.
    """
    if FENCE_NAMES[0] not in arrays:
        return Fences.around(model.likelihood, model.columns.ids, model.columns.counts)
    columns = checked_array(arrays, FENCE_NAMES[0], np.uint64, (None,))
    return Fences(columns, checked_array(arrays, FENCE_NAMES[1], np.float32, (2, len(columns) + 1)))
