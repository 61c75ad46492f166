"""A version of a model, and its stored form: a JSON manifest and named arrays.

An array is named `<set>/<its path within the model>`, such as `served/rows/factors`. The set
`served` answers requests. A refitted version also has `held_out`, which metrics, refining and updating
use. Both share what is under `fences/`, `rows/ids/`, `rows/attributes/`, and the same for `columns`.

The manifest's `parts` names what a reader must understand to answer rightly. A reader refuses a part that it
does not know, and brings an older manifest up to date before it looks at it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial, reduce
from itertools import groupby
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from core.entries import Source
from core.errors import EngineError
from core.ids import Ids
from core.metrics import METRICS, TRAINING_METRIC
from core.model import Model
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.split import Cuts, Splitter
from core.storing import attributes, factors, filler, levels, ranker, reading
from core.storing.arrays import ID_ARRAYS, SIDES, checked_array, checked_ids, damaged, read_ids
from core.table import Filler


class Part(NamedTuple):
    """Something in a stored version that a reader must understand to answer correctly."""

    # The format that introduced it.
    format: int
    # Its arrays in a set, by their paths within a `Model`.
    names: list[str]
    is_in: Callable[[Model], bool]


# This is the newest format. A version's manifest names the oldest format that has all its parts.
FORMAT = 3
PARTS = {
    "factors": Part(1, factors.NAMES, lambda model: model.has_values),
    "ranker": Part(2, ranker.NAMES, lambda model: model.ranker is not None),
    "recency": Part(2, [ranker.RECENCY], lambda model: bool(model.ranker and model.ranker.recency)),
    "trend": Part(2, [ranker.TREND], lambda model: bool(model.ranker and model.ranker.trend is not None)),
    "attributes": Part(2, [], lambda model: any(model.attributes)),
    "transform": Part(2, factors.TRANSFORM_NAMES, lambda model: model.likelihood.transform is not None),
    "centres": Part(2, factors.LEARNED_PRIOR_NAMES, lambda model: model.rows.learned_prior is not None),
    # A transform stores the curve under its own name.
    "response": Part(
        3, factors.CURVE_NAMES, lambda model: model.likelihood.curve.bends and not model.likelihood.transform
    ),
    "probabilities": Part(3, [], lambda model: model.likelihood.binary),
    "sparse_weights": Part(3, [ranker.STARTS], lambda model: model.ranker is not None),
    "sequence": Part(3, ranker.SEQUENCE_NAMES, lambda model: bool(model.ranker and model.ranker.sequence)),
    "repeats": Part(3, ranker.REPEATS_NAMES, lambda model: bool(model.ranker and model.ranker.repeats)),
    "actions": Part(
        3, ranker.ACTIONS_NAMES, lambda model: bool(model.ranker and model.ranker.signal.actions)
    ),
    "symmetric": Part(3, [], lambda model: model.symmetric),
    "levels": Part(3, levels.NAMES, lambda model: bool(model.levels)),
    "bands": Part(3, factors.BAND_NAMES, lambda model: len(model.likelihood.bands) > 1),
}
# Where a stored name differs from the attribute of a `Model` that holds its array.
ATTRIBUTES = {
    "scale/transform/knots": "response/knots",
    "scale/transform/offsets": "response/offsets",
    "response/": "likelihood/curve/",
    "scale/": "likelihood/",
    "calibration/weights": "likelihood/variance_weights",
    "calibration/": "likelihood/",
    "centres/": "learned_prior/",
    "/stranger": "/unknown_bias",
    "/pattern": "/implicit",
}
# Fields that came after the first release are not stored when they are not used.
UNUSED = (
    ("ranking", None),
    ("transform", "none"),
    ("prior", "plain"),
    ("preset", None),
    ("by", "hash"),
    ("target", None),
    ("negative", None),
)

Recipe = TypeVar("Recipe", TrainRecipe, RefineRecipe)
# For validation and for the test, if they have entries, this holds each metric and `entries`. With a time
# split, it holds the same again under `known` and `cold`.
Metrics = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Version:
    """The result of one stage of a job: its models, the recipe that made them, and their metrics."""

    held_out: Model
    # The same object as `held_out`, unless the version was refitted.
    served: Model
    # The recipe as it was resolved: λ is a number, the options are complete, and `refine` is None.
    training: TrainRecipe
    # Each refinement since, oldest first.
    refinements: tuple[RefineRecipe, ...]
    metrics: Metrics
    baseline: Metrics
    # What each stage did, under `training` and `refinements`: its steps and seconds, and the learning rates
    # or rounds that a refit repeats.
    trace: dict[str, Any]
    # The sorted hashes of pairs that the split would hold out, but that these factors or an ancestor trained
    # on. They are stored as `kept`.
    forced: np.ndarray
    trained_entries: int
    # The lows and highs of the training values. Held-out entries are scored within them, since a test value
    # could sway a choice through the matrix's range. The first release did not store them.
    trained_range: np.ndarray | None = None
    # The ranker's report: k, its algorithm, and each part's metrics beside those of the popular list.
    ranking: dict[str, Any] | None = None
    # Where a time split fell.
    cuts: Cuts | None = None
    # What fills in whole lines, if the matrix is a table.
    filler: Filler | None = None
    # The markers, decimal mark and order of dates that its matrix's file had.
    reading: Mapping[str, Any] = field(default_factory=dict)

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

    def splitter(self, source: Source) -> Splitter:
        """Apply this version's split to a matrix."""
        return Splitter(source, self.training.split, self.cuts, self.forced, self.served.symmetric)

    @property
    def last_recipe(self) -> TrainRecipe | RefineRecipe:
        """The resolved recipe of the stage that made this version's factors."""
        return self.refinements[-1] if self.refinements else self.training

    @property
    def algorithm(self) -> str:
        """The algorithm of the stage that made this version."""
        if self.ranking and not self.served.has_values:
            return str(self.ranking["algorithm"])
        return self.last_recipe.algorithm

    @property
    def metric(self) -> str:
        return self.refinements[-1].metric if self.refinements else TRAINING_METRIC


@dataclass(frozen=True)
class Lineage:
    """What a version hands on to its updates: the recipe as it was asked for, and when it last ran in full.

    A version's own recipe holds what validation chose, which may no longer suit a matrix that has changed.
    """

    regularization: float | Literal["auto"]
    # This includes the refinements that gained nothing, since they may gain on other entries.
    refinements: tuple[RefineRecipe, ...]
    # The size of the matrix when the factors were last trained from nothing, and the updates since.
    entries: int = 0
    warm_updates: int = 0

    @staticmethod
    def of(version: Version) -> "Lineage":
        """Read a version's lineage. One that was stored without any has only its own recipe."""
        stored = version.trace.get("lineage")
        given = stored["refinements"] if stored else version.trace.get("due", [])
        refinements = [stored_recipe(RefineRecipe, recipe) for recipe in given]
        if stored:
            return Lineage(**stored | {"refinements": tuple(refinements)})
        return Lineage(version.training.regularization, ()).refined(*refinements, *version.refinements)

    def refined(self, *more: RefineRecipe) -> "Lineage":
        """Of consecutive refinements with one algorithm and metric, only the last is worth repeating."""
        runs = groupby((*self.refinements, *more), lambda recipe: (recipe.algorithm, recipe.metric))
        return replace(self, refinements=tuple(list(same)[-1] for _, same in runs))

    def handed_to(self, versions: Sequence[Version]) -> list[Version]:
        """Record this lineage in a job's versions. Those before the last get only their own refinements."""
        lineages = [replace(self, refinements=version.refinements) for version in versions[:-1]] + [self]
        return [
            replace(version, trace=version.trace | {"lineage": asdict(own)})
            for version, own in zip(versions, lineages, strict=False)
        ]


def pack(version: Version) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the version's stored form: its manifest and its named arrays."""
    parts = [name for name, part in PARTS.items() if any(map(part.is_in, (version.served, version.held_out)))]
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
        arrays |= factors.pack_fences(version.served.fences)
    if version.cuts:
        manifest["cuts"] = version.cuts.stored()
    arrays |= {"kept": version.forced} | _arrays_of(version.served, "served", parts)
    if version.trained_range is not None:
        arrays["trained_range"] = version.trained_range
    if version.filler:
        manifest["table"], own = filler.pack(version.filler)
        arrays |= own
    if own_reading := reading.pack(version.reading, version.served.columns.ids, version.filler):
        manifest["reading"] = own_reading
    if version.refitted:
        arrays |= _arrays_of(version.held_out, "held_out", parts)
    for side in SIDES:
        ids = getattr(version.served, side).ids
        arrays |= {f"{side}/ids/{name}": getattr(ids, name) for name in ID_ARRAYS}
    return manifest, arrays


def upgraded(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return the manifest as this release would write it, or raise an error that names what is unknown."""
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
    """Read a stored recipe. A field that was introduced after it was stored is turned off."""
    given: dict[str, Any] = {name: value for name, value in UNUSED if hasattr(kind, name)} | dict(stored)
    if kind is TrainRecipe:
        given["split"] = Split(**{"by": "hash"} | given["split"])
        if given.get("ranking") is not None:
            given["ranking"] = RankingRecipe(**given["ranking"])
    return kind(**given)


def served_names(manifest: Mapping[str, Any]) -> list[str]:
    """List the arrays that `served_model` needs."""
    ids = [f"{side}/ids/{name}" for side in SIDES for name in ID_ARRAYS]
    shared = ids + attributes.names_of_both(manifest.get("attributes", {}))
    shared += factors.FENCE_NAMES if manifest.get("fences") else []
    return shared + [f"served/{name}" for name in _names(upgraded(manifest)["parts"])]


def served_model(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Model:
    return _model(arrays, "served", [read_ids(arrays, side) for side in SIDES], upgraded(manifest))


def unpack(manifest: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Version:
    """Read a version and check it in full, so that a damaged or foreign file is refused."""
    try:
        manifest = upgraded(manifest)
        ids = [checked_ids(read_ids(arrays, side), side) for side in SIDES]
        served = _model(arrays, "served", ids, manifest)
        ranges = (2, len(served.likelihood.mean))
        training = stored_recipe(TrainRecipe, manifest["training"])
        if served.has_values:
            factors.check_transform(training.transform, served)
        return Version(
            held_out=_model(arrays, "held_out", ids, manifest) if manifest["refitted"] else served,
            served=served,
            training=training,
            refinements=tuple(stored_recipe(RefineRecipe, recipe) for recipe in manifest["refinements"]),
            metrics=_metrics(manifest["metrics"]),
            baseline=_metrics(manifest["baseline"]),
            trace=dict(manifest["trace"]),
            forced=checked_array(arrays, "kept", np.uint64, (None,)),
            trained_entries=int(manifest["trained_entries"]),
            ranking=dict(manifest["ranking"]) if served.ranker else None,
            cuts=Cuts.of(manifest["cuts"]) if training.split.by == "time" else None,
            filler=filler.read(manifest["table"], arrays) if "table" in manifest else None,
            reading=reading.read(manifest.get("reading", {})),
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
        model = factors.read(arrays, prefix, ids, parts)
        model = factors.read_learned_prior(arrays, prefix, model) if "centres" in parts else model
        model = replace(model, ranker=read_ranker()) if "ranker" in parts else model
        model = replace(model, levels=levels.read(arrays, prefix)) if "levels" in parts else model
        model = replace(model, fences=factors.read_fences(arrays, model))
    else:
        shapes = zip(SIDES, map(len, ids), strict=True)
        counts = [checked_array(arrays, f"{prefix}/{side}/counts", np.int32, (n,)) for side, n in shapes]
        model = Model.of_interactions(ids, counts, read_ranker())
    model = replace(model, symmetric="symmetric" in parts)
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
