"""A version of a model, and its stored form: a JSON manifest and named arrays.

An array is named `<set>/<its path within the model>`, such as `served/rows/factors`. The set
`served` answers requests. A refitted version also has `held_out`, which metrics, refining and updating
use. Both share what is under `fences/`, `rows/ids/`, `rows/attributes/`, and the same for `columns`.

The manifest's `parts` names what a reader must understand to answer rightly. A reader refuses a part that it
does not know, and brings an older manifest up to date before it looks at it.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial, reduce
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from core.errors import EngineError
from core.ids import Ids
from core.metrics import METRICS, TRAINING_METRIC
from core.model import Model
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.split import Cuts
from core.storing import attributes, centres, factors, fences, filler, ranker, transform
from core.storing.arrays import ID_ARRAYS, SIDES, checked_array, checked_ids, damaged, read_ids
from core.table import Filler


class Part(NamedTuple):
    # The format that it came with.
    format: int
    # Its arrays in a set, by their paths within a `Model`.
    names: list[str]
    is_in: Callable[[Model], bool]


# The newest format. A version is written in the oldest that has its parts, for older releases' sake.
FORMAT = 2
PARTS = {
    "factors": Part(1, factors.NAMES, lambda model: model.has_values),
    "ranker": Part(2, ranker.NAMES, lambda model: model.ranker is not None),
    "recency": Part(2, [ranker.RECENCY], lambda model: bool(model.ranker and model.ranker.recency)),
    "trend": Part(2, [ranker.TREND], lambda model: bool(model.ranker and model.ranker.trend is not None)),
    "attributes": Part(2, [], lambda model: any(model.attributes)),
    "transform": Part(2, transform.NAMES, lambda model: model.likelihood.transform is not None),
    "centres": Part(2, centres.NAMES, lambda model: model.rows.learned_prior is not None),
}
# Where a stored name differs from the attribute of a `Model` that holds its array.
ATTRIBUTES = {
    "scale/": "likelihood/",
    "calibration/weights": "likelihood/variance_weights",
    "calibration/": "likelihood/",
    "centres/": "learned_prior/",
    "/stranger": "/unknown_bias",
}
# Fields that came after the first release are not stored when they are not used.
UNUSED = (("ranking", None), ("transform", "none"), ("prior", "plain"), ("preset", None), ("by", "hash"))

Recipe = TypeVar("Recipe", TrainRecipe, RefineRecipe)
# For each of validation and test that has entries: each metric, and `entries`. With a time split, each
# has the same again under `known` and `cold`.
Metrics = dict[str, dict[str, Any]]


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
    # Where there is a ranker: k, its algorithm, and each part's figures beside the popular list's.
    ranking: dict[str, Any] | None = None
    # Where a time split fell.
    cuts: Cuts | None = None
    # Of a table.
    filler: Filler | None = None

    @property
    def judged(self) -> Model:
        """The model whose errors are the `metrics`."""
        if self.trained_range is None:
            return self.held_out
        low, high = self.trained_range
        return replace(self.held_out, likelihood=replace(self.held_out.likelihood, low=low, high=high))

    @property
    def refitted(self) -> bool:
        return self.served is not self.held_out

    def with_models(self, change: Callable[[Model], Model]) -> "Version":
        """The version with the same change made to its held-out model and to its served one."""
        held_out = change(self.held_out)
        return replace(self, held_out=held_out, served=change(self.served) if self.refitted else held_out)

    @property
    def algorithm(self) -> str:
        """The algorithm of the stage that made this version."""
        if self.ranking and not self.served.has_values:
            return str(self.ranking["algorithm"])
        return self.refinements[-1].algorithm if self.refinements else self.training.algorithm

    @property
    def metric(self) -> str:
        return self.refinements[-1].metric if self.refinements else TRAINING_METRIC


def pack(version: Version) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    parts = [name for name, part in PARTS.items() if part.is_in(version.served)]
    outlines, arrays = attributes.pack_both(version.served.attributes)
    manifest = {
        "format": max(PARTS[part].format for part in parts),
        "parts": parts,
        "algorithm": version.algorithm,
        "refitted": version.refitted,
        "training": _stored(version.training),
        "refinements": list(map(_stored, version.refinements)),
        "metrics": version.metrics,
        "baseline": version.baseline,
        "trace": version.trace,
        "trained_entries": version.trained_entries,
        "rows": len(version.served.rows.ids),
        "columns": len(version.served.columns.ids),
        "width": version.served.rows.factors.shape[1],
    } | {name: own for name, own in (("ranking", version.ranking), ("attributes", outlines)) if own}
    if version.served.has_values:
        manifest["fences"] = True
        arrays |= fences.pack(version.served.fences)
    if version.cuts:
        manifest["cuts"] = version.cuts.stored()
    arrays |= {"kept": version.kept} | _arrays_of(version.served, "served", parts)
    if version.trained_range is not None:
        arrays["trained_range"] = version.trained_range
    if version.filler:
        manifest["table"], own = filler.pack(version.filler)
        arrays |= own
    if version.refitted:
        arrays |= _arrays_of(version.held_out, "held_out", parts)
    for side in SIDES:
        ids = getattr(version.served, side).ids
        arrays |= {f"{side}/ids/{name}": getattr(ids, name) for name in ID_ARRAYS}
    return manifest, arrays


def upgraded(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """The manifest as this release would write it, or a refusal that names what it cannot read."""
    # The first release wrote no parts.
    manifest = {"parts": ["factors"], **manifest}
    parts = manifest["parts"] if isinstance(manifest["parts"], list) else [manifest["parts"]]
    if unknown := [part for part in parts if not isinstance(part, str) or part not in PARTS]:
        detail = f"The version needs the part {str(unknown[0])[:40]!r}, which this release does not know."
        raise EngineError("unknown_format", detail)
    if not parts or manifest.get("format") != max(PARTS[part].format for part in parts):
        detail = (
            f"The version has format {manifest.get('format')!r}; this release reads up to format {FORMAT}."
        )
        raise EngineError("unknown_format", detail)
    return manifest | {"parts": parts}


def stored_recipe(kind: type[Recipe], stored: Mapping[str, Any]) -> Recipe:
    """A field that came after the recipe was stored was not used."""
    given: dict[str, Any] = {name: value for name, value in UNUSED if hasattr(kind, name)} | dict(stored)
    if kind is TrainRecipe:
        given["split"] = Split(**given["split"])
        if given.get("ranking") is not None:
            given["ranking"] = RankingRecipe(**given["ranking"])
    return kind(**given)


def served_names(manifest: Mapping[str, Any]) -> list[str]:
    """The arrays that `served_model` needs."""
    ids = [f"{side}/ids/{name}" for side in SIDES for name in ID_ARRAYS]
    shared = ids + attributes.names_of_both(manifest.get("attributes", {}))
    shared += fences.NAMES if manifest.get("fences") else []
    return shared + [f"served/{name}" for name in _names(upgraded(manifest)["parts"])]


def served_model(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Model:
    return _model(arrays, "served", [read_ids(arrays, side) for side in SIDES], upgraded(manifest))


def unpack(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Version:
    """The version, checked in full, so that a damaged or foreign file is refused."""
    try:
        manifest = upgraded(manifest)
        ids = [checked_ids(read_ids(arrays, side), side) for side in SIDES]
        served = _model(arrays, "served", ids, manifest)
        ranges = (2, len(served.likelihood.mean))
        training = stored_recipe(TrainRecipe, manifest["training"])
        if served.has_values:
            transform.check_choice(training.transform, served)
        return Version(
            held_out=_model(arrays, "held_out", ids, manifest) if manifest["refitted"] else served,
            served=served,
            training=training,
            refinements=tuple(stored_recipe(RefineRecipe, recipe) for recipe in manifest["refinements"]),
            metrics=_metrics(manifest["metrics"]),
            baseline=_metrics(manifest["baseline"]),
            trace=dict(manifest["trace"]),
            kept=checked_array(arrays, "kept", np.uint64, (None,)),
            trained_entries=int(manifest["trained_entries"]),
            ranking=dict(manifest["ranking"]) if served.ranker else None,
            cuts=Cuts.of(manifest["cuts"]) if training.split.by == "time" else None,
            filler=filler.read(manifest["table"], arrays) if "table" in manifest else None,
            trained_range=checked_array(arrays, "trained_range", np.float64, ranges)
            if "trained_range" in arrays
            else None,
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(f"its manifest or ids cannot be read ({error!r})") from error


def _stored(recipe: TrainRecipe | RefineRecipe) -> dict[str, Any]:
    return asdict(recipe, dict_factory=lambda fields: dict(own for own in fields if own not in UNUSED))


def _names(parts: list[str]) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in PARTS[part].names))


def _arrays_of(model: Model, prefix: str, parts: list[str]) -> dict[str, Any]:
    def array(name: str) -> np.ndarray:
        path = reduce(lambda path, renamed: path.replace(*renamed), ATTRIBUTES.items(), name)
        return attrgetter(path.replace("/", "."))(model)

    return {f"{prefix}/{name}": array(name) for name in _names(parts)}


def _model(
    arrays: Mapping[str, np.ndarray], prefix: str, ids: list[Ids], manifest: Mapping[str, Any]
) -> Model:
    parts = manifest["parts"]
    read_ranker = partial(ranker.read, arrays, prefix, ids, parts)
    if "factors" in parts:
        model = factors.read(arrays, prefix, ids)
        model = transform.read(arrays, prefix, model) if "transform" in parts else model
        model = centres.read(arrays, prefix, model) if "centres" in parts else model
        model = replace(model, ranker=read_ranker()) if "ranker" in parts else model
        model = replace(model, fences=fences.read(arrays, model))
    else:
        shapes = zip(SIDES, map(len, ids), strict=True)
        counts = [checked_array(arrays, f"{prefix}/{side}/counts", np.int32, (n,)) for side, n in shapes]
        model = Model.of_interactions(ids, counts, read_ranker())
    return model.with_attributes(attributes.read_both(arrays, manifest.get("attributes", {})))


def _metrics(given: Mapping[str, Any]) -> Metrics:
    return {
        str(part): _errors(found)
        | {name: _errors(found[name]) for name in ("known", "cold") if name in found}
        for part, found in given.items()
    }


def _errors(found: Mapping[str, Any]) -> dict[str, Any]:
    """Every version has the first release's two metrics. One that came later may be missing."""
    names, entries = (
        [name for name in METRICS if name in found or name in ("rmse", "mae")],
        int(found["entries"]),
    )
    return {name: float(found[name]) if entries else None for name in names} | {"entries": entries}
