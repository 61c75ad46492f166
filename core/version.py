"""A version of a model, and its stored form: a JSON manifest and named arrays.

Arrays are named `<set>/<side>/<array>`, `<set>/scale/<array>` and `<set>/calibration/<array>`. The set
`served` answers requests. A refitted version also has `held_out`, which metrics, refining and updating
use. Both share `rows/ids/<array>` and `columns/ids/<array>`.

The manifest's `parts` names what a reader must understand to answer rightly. A reader refuses a part that it
does not know, and brings an older manifest up to date before it looks at it.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from core.errors import EngineError
from core.ids import Ids, hash_ids
from core.model import LEVELS, Calibration, Model, Scale, Side
from core.objectives.metrics import METRICS, TRAINING_METRIC
from core.recipe import RefineRecipe, Split, TrainRecipe

FORMAT = 1
PARTS = ("factors",)
SIDES = ("rows", "columns")
ID_ARRAYS = ("hashes", "text", "offsets")
SIDE_ARRAYS = ("factors", "biases", "counts", "noise", "variance", "prior")

Recipe = TypeVar("Recipe", TrainRecipe, RefineRecipe)
# For each of validation and test that has entries: each metric, and `entries`.
Metrics = dict[str, dict[str, float]]


@dataclass(frozen=True, eq=False)
class Version:
    held_out: Model
    # The same object as `held_out`, unless the version was refitted.
    served: Model
    # As resolved: λ is a number, options are complete, and `refine` is None.
    training: TrainRecipe
    # Each refinement since, oldest first.
    refinements: tuple[RefineRecipe, ...]
    metrics: Metrics
    baseline: Metrics
    # Under `training` and `refinements`, what each stage did: rates, rounds, steps and seconds.
    trace: dict[str, Any]
    # Sorted hashes of pairs that the split would hold out, but that these factors or an ancestor trained on.
    kept: np.ndarray
    trained_entries: int
    # The lows and highs of the training values. Held-out entries are scored within them, since a test value
    # could sway a choice through the matrix's range. The first release did not store them.
    trained_range: np.ndarray | None = None

    @property
    def judged(self) -> Model:
        """The model whose errors are the `metrics`."""
        if self.trained_range is None:
            return self.held_out
        low, high = self.trained_range
        return replace(self.held_out, scale=replace(self.held_out.scale, low=low, high=high))

    @property
    def refitted(self) -> bool:
        return self.served is not self.held_out

    @property
    def algorithm(self) -> str:
        """The algorithm of the stage that made this version."""
        return self.refinements[-1].algorithm if self.refinements else self.training.algorithm

    @property
    def metric(self) -> str:
        return self.refinements[-1].metric if self.refinements else TRAINING_METRIC


def pack(version: Version) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    manifest = {
        "format": FORMAT,
        "parts": list(PARTS),
        "algorithm": version.algorithm,
        "refitted": version.refitted,
        "training": asdict(version.training),
        "refinements": [asdict(recipe) for recipe in version.refinements],
        "metrics": version.metrics,
        "baseline": version.baseline,
        "trace": version.trace,
        "trained_entries": version.trained_entries,
        "rows": len(version.served.rows.ids),
        "columns": len(version.served.columns.ids),
        "width": version.served.rows.factors.shape[1],
    }
    arrays = {"kept": version.kept} | _arrays_of(version.served, "served")
    if version.trained_range is not None:
        arrays["trained_range"] = version.trained_range
    if version.refitted:
        arrays |= _arrays_of(version.held_out, "held_out")
    for side in SIDES:
        ids = getattr(version.served, side).ids
        arrays |= {f"{side}/ids/{name}": getattr(ids, name) for name in ID_ARRAYS}
    return manifest, arrays


def upgraded(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """The manifest as this release would write it, or a refusal that names what it cannot read."""
    # The first release wrote no parts.
    manifest = {"parts": ["factors"], **manifest}
    parts = manifest["parts"] if isinstance(manifest["parts"], list) else [manifest["parts"]]
    if unknown := [part for part in parts if part not in PARTS]:
        detail = f"The version needs the part {str(unknown[0])[:40]!r}, which this release does not know."
        raise EngineError("unknown_format", detail)
    if manifest.get("format") != FORMAT:
        detail = f"The version has format {manifest.get('format')!r}; this release reads format {FORMAT}."
        raise EngineError("unknown_format", detail)
    return manifest


def stored_recipe(kind: type[Recipe], stored: Mapping[str, Any]) -> Recipe:
    """A field that came after the recipe was stored takes its default."""
    given = dict(stored)
    if kind is TrainRecipe:
        given["split"] = Split(**given["split"])
    return kind(**given)


def served_names(manifest: Mapping[str, Any]) -> list[str]:
    """The arrays that `served_model` needs."""
    upgraded(manifest)
    names = [f"{side}/ids/{name}" for side in SIDES for name in ID_ARRAYS]
    names += [f"served/{side}/{name}" for side in SIDES for name in SIDE_ARRAYS]
    names += [f"served/scale/{field.name}" for field in fields(Scale)]
    return names + [f"served/calibration/{field.name}" for field in fields(Calibration)]


def served_model(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Model:
    upgraded(manifest)
    return _model(arrays, "served", [_ids(arrays, side) for side in SIDES])


def unpack(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Version:
    """The version, checked in full, so that a damaged or foreign file is refused."""
    try:
        manifest = upgraded(manifest)
        ids = [_checked(_ids(arrays, side), side) for side in SIDES]
        served = _model(arrays, "served", ids)
        ranges = (2, len(served.scale.mean))
        return Version(
            held_out=_model(arrays, "held_out", ids) if manifest["refitted"] else served,
            served=served,
            training=stored_recipe(TrainRecipe, manifest["training"]),
            refinements=tuple(stored_recipe(RefineRecipe, recipe) for recipe in manifest["refinements"]),
            metrics=_metrics(manifest["metrics"]),
            baseline=_metrics(manifest["baseline"]),
            trace=dict(manifest["trace"]),
            kept=_array(arrays, "kept", np.uint64, (None,)),
            trained_entries=int(manifest["trained_entries"]),
            trained_range=_array(arrays, "trained_range", np.float64, ranges)
            if "trained_range" in arrays
            else None,
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise _damaged(f"its manifest or ids cannot be read ({error!r})") from error


def _arrays_of(model: Model, prefix: str) -> dict[str, np.ndarray]:
    arrays = {f"{prefix}/{s}/{name}": getattr(getattr(model, s), name) for s in SIDES for name in SIDE_ARRAYS}
    for group, part in (("scale", model.scale), ("calibration", model.calibration)):
        arrays |= {f"{prefix}/{group}/{field.name}": getattr(part, field.name) for field in fields(part)}
    return arrays


def _metrics(given: Mapping[str, Any]) -> Metrics:
    """Every version has the first release's two metrics. One that came later may be missing."""
    return {
        str(part): {name: float(found[name]) for name in METRICS if name in found or name in ("rmse", "mae")}
        | {"entries": int(found["entries"])}
        for part, found in given.items()
    }


def _ids(arrays: Mapping[str, np.ndarray], side: str) -> Ids:
    hashes = _array(arrays, f"{side}/ids/hashes", np.uint64, (None,))
    text = _array(arrays, f"{side}/ids/text", np.uint8, (None,))
    return Ids(hashes, text, _array(arrays, f"{side}/ids/offsets", np.int64, (len(hashes) + 1,)))


def _checked(ids: Ids, side: str) -> Ids:
    if not len(ids) or ids.offsets[0] or ids.offsets[-1] != len(ids.text) or np.diff(ids.offsets).min() < 0:
        raise _damaged(f"the ids of its {side} are cut wrongly")
    if (ids.hashes[1:] <= ids.hashes[:-1]).any() or not np.array_equal(hash_ids(ids.texts()), ids.hashes):
        raise _damaged(f"the ids of its {side} do not match their hashes")
    return ids


def _model(arrays: Mapping[str, np.ndarray], prefix: str, ids: list[Ids]) -> Model:
    width = _array(arrays, f"{prefix}/rows/factors", np.float32, (None, None)).shape[1]
    sides = []
    for side, side_ids in zip(SIDES, ids, strict=True):
        n = len(side_ids)
        shapes = [(n, width), (n,), (n,), (n + 1,), (n + 1,), (3, width + 1)]
        parts = [
            _array(arrays, f"{prefix}/{side}/{name}", np.int32 if name == "counts" else np.float32, shape)
            for name, shape in zip(SIDE_ARRAYS, shapes, strict=True)
        ]
        sides.append(Side(side_ids, *parts))
    size = 1 if len(_array(arrays, f"{prefix}/scale/mean", np.float64, (None,))) == 1 else len(ids[1]) + 1
    scale = Scale(*(_array(arrays, f"{prefix}/scale/{f.name}", np.float64, (size,)) for f in fields(Scale)))
    calibration = Calibration(
        _array(arrays, f"{prefix}/calibration/weights", np.float64, (3,)),
        _array(arrays, f"{prefix}/calibration/quantiles", np.float64, LEVELS.shape),
    )
    positive = [calibration.weights, *(array for side in sides for array in (side.noise, side.variance))]
    if scale.spread.min() <= 0 or min(array.min() for array in positive) < 0:
        raise _damaged("a spread or a variance is negative")
    return Model(sides[0], sides[1], scale, calibration)


def _array(
    arrays: Mapping[str, np.ndarray], name: str, dtype: type, shape: tuple[int | None, ...]
) -> np.ndarray:
    if name not in arrays:
        raise _damaged(f"it has no array {name!r}")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    if array.dtype != dtype or not fits:
        raise _damaged(f"its array {name!r} has the wrong type or shape")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise _damaged(f"its array {name!r} holds a value that is not finite")
    return array


def _damaged(cause: str) -> EngineError:
    return EngineError("damaged_version", f"This is not a whole a2bas version: {cause}.")
