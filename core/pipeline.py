"""Whole jobs. Each splits the data, fits a version for each stage, and completes them for serving."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from core.algorithms import RANKERS, REFINERS, TRAINERS, find
from core.entries import is_symmetric
from core.errors import NeedsValues
from core.executor.local import LocalExecutor
from core.executor.protocol import Executor
from core.filling.stage import with_fillers
from core.learning.fitting import fit_all, fit_biases_only, improves
from core.learning.loop import Stage
from core.learning.prepared import Prepared, prepare
from core.learning.preset import gains_nothing, with_preset_choices, with_preset_start
from core.learning.rankers.feedback import Choices
from core.learning.rankers.stage import rank_stage, with_ranker
from core.learning.refitting import refitted
from core.learning.reindexing import with_attribute_ids, without_attribute_ids, without_later_ids
from core.learning.scaling import screened, with_trial_choices
from core.metrics import TRAINING_METRIC, find_metric
from core.recipe import QUICK, RankingRecipe, RefineRecipe, TrainRecipe
from core.run import Progress, Run
from core.split import MIN_VALIDATION, Data, resolved_split, split
from core.version import Lineage, Version

# The share of the values' progress that stands for any trials.
TRIALS_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a job made, and what it has to report."""

    # There is one version for each stage, oldest first. A refinement that does not improve makes none.
    versions: list[Version]
    # This is None when no refinement was asked for, or there is no validation entry to measure it on.
    improved_on_parent: bool | None
    warnings: list[dict[str, str]]
    # How many of the last versions come from a refinement that measured worse than its parent.
    worse: int = 0
    # The outliers that were not learned from: their `count`, and the farthest `entries`.
    left_out: Mapping[str, Any] = field(default_factory=dict)


NO_OUTCOME = Outcome([], None, [])
ONLY_BIASES = {
    "code": "only_biases",
    "detail": "No factors beat the mean plus biases on validation, so the version is the mean plus biases.",
}


def train(data: Data, recipe: TrainRecipe, refit: bool = False, run: Run | None = None) -> Outcome:
    """Train a model, and refine it and add a ranker if the recipe asks for those.

    With `refit`, each version also gets a served model that has learned from the held-out entries.
    """
    run, given = run or Run(), checked(recipe, data)
    with engine(run) as executor:
        start = with_preset_start(data, given)
        parts = split(data, start, run.check)
        recipe, values_end = screened(parts, start), values_share(start)
        trials = Stage(run, "", 0, TRIALS_SHARE * values_end * needs_trials(recipe))
        recipe = chosen_by_trials(executor, parts, recipe, trials)
        # Which values are outliers depends on the scale, unless all columns are judged together either way.
        if start.scale == "auto" and (recipe.scale == "column" or len(parts.fences.columns)):
            parts = split(data, recipe, run.check)
        pipeline = Pipeline(executor, parts, refit, Stage(run, "", trials.end, values_end))
        outcome = NO_OUTCOME if data.interactions else _train_values(pipeline, recipe, given)
        return pipeline.complete(pipeline.add_ranker(outcome, recipe))


def needs_trials(recipe: TrainRecipe) -> bool:
    return bool(recipe.preset) or "auto" in (recipe.scale, recipe.transform)


def chosen_by_trials(executor: Executor, parts: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """Resolve by trials on validation whatever the recipe still leaves open."""
    scaling, preset = stage.divided(2) if recipe.preset else (stage, stage)
    if "auto" in (recipe.scale, recipe.transform):
        recipe = with_trial_choices(executor, parts, recipe, scaling)
    return with_preset_choices(executor, parts, recipe, preset) if recipe.preset else recipe


def _train_values(pipeline: "Pipeline", recipe: TrainRecipe, given: TrainRecipe) -> Outcome:
    """Fit the versions that predict values. `given` is the recipe as it was before any choice was made."""
    stages = pipeline.stages(1 + bool(recipe.refine))
    refinements = (recipe.refine,) if recipe.refine else ()
    prepared = prepare(pipeline.executor, pipeline.parts, recipe)
    versions = fit_all(prepared, [recipe, *refinements], stages)
    # A preset falls back on the mean plus biases, unless the user asked for a transform, which those lack.
    may_fall_back = given.preset and (recipe.transform == "none" or recipe.transform != given.transform)
    if only_biases := may_fall_back and prepared.validated and gains_nothing(versions[-1], recipe):
        plain = replace(versions[0].training, transform="none")
        prepared = prepare(pipeline.executor, pipeline.parts, plain)
        versions = [fit_biases_only(prepared, plain)]
    lineage = Lineage(recipe.regularization, refinements, pipeline.parts.entry_count)
    outcome = pipeline.finish_values(prepared, versions, lineage, stages[-1])
    return replace(outcome, warnings=[*outcome.warnings, ONLY_BIASES]) if only_biases else outcome


def refine(
    data: Data, parent: Version, recipe: RefineRecipe, refit: bool = False, run: Run | None = None
) -> Outcome:
    """Refine a version's factors. `data` must be what that version was trained on."""
    run = run or Run()
    parent.served.require_values("Refining")
    _check_refinement(recipe)
    with engine(run) as executor:
        parts = split(data, parent.training, run.check, parent.served.fences, parent.cuts, parent.forced)
        pipeline = Pipeline(executor, parts, refit, Stage(run, "", 0, 1))
        parent = without_attribute_ids(parent, parts.whole().ids)
        start, stages = without_later_ids(parent, parts.ids), pipeline.stages(1)
        prepared = prepare(executor, parts, start.training, start.held_out.likelihood)
        versions = fit_all(prepared, [recipe], stages, start)
        outcome = pipeline.finish_values(
            prepared, versions, Lineage.of(parent).refined(recipe), stages[-1], start
        )
        return pipeline.complete(
            replace(outcome, versions=[with_ranker(one, parent) for one in outcome.versions])
        )


def checked(recipe: TrainRecipe, data: Data) -> TrainRecipe:
    """Refuse a recipe that cannot run, before any work is done, and resolve what the kind of data decides."""
    recipe = replace(recipe, split=resolved_split(recipe.split, data, recipe.ranking))
    if data.interactions:
        if recipe.refine:
            raise NeedsValues("Refining")
        ranking = recipe.ranking if isinstance(recipe.ranking, RankingRecipe) else RankingRecipe()
        recipe = replace(recipe, ranking=ranking, scale="global", transform="none", preset=None)
    if is_symmetric(data.source) and recipe.scale == "auto":
        recipe = replace(recipe, scale="global")
    find(TRAINERS, recipe.algorithm).resolve(recipe.options)
    if recipe.refine:
        _check_refinement(recipe.refine)
    if isinstance(recipe.ranking, RankingRecipe):
        find(RANKERS, recipe.ranking.algorithm).resolve(recipe.ranking.options)
    return recipe


def values_share(recipe: TrainRecipe) -> float:
    """The share of a job's progress that stands for fitting the values. The rest is the ranker's."""
    return 1.0 if recipe.ranking is None else 0.7 if recipe.ranking in ("auto", QUICK) else 0.25


def _check_refinement(recipe: RefineRecipe) -> None:
    find(REFINERS, recipe.algorithm).resolve(recipe.options)
    find_metric(recipe.metric)


@contextmanager
def engine(run: Run) -> Iterator[Executor]:
    """Give a job its executor. BLAS stays at one thread, so that results do not depend on `run.threads`."""
    run.check()
    run.report(Progress("prepare", 0, 0.0))
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        yield run.executor or LocalExecutor(run.threads)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """One job's split data, and the steps after fitting that all jobs share, in their order."""

    executor: Executor
    parts: Data
    refit: bool
    # The part of the job's progress that fitting the values covers.
    values: Stage

    def stages(self, count: int) -> list[Stage]:
        """Divide the values' share of the progress evenly between `count` stages and, last, any refit."""
        return self.values.divided(count + self.refit)

    def finish_values(
        self,
        prepared: Prepared,
        versions: list[Version],
        lineage: Lineage,
        stage: Stage,
        start: Version | None = None,
    ) -> Outcome:
        """Judge the refinements among the versions, refit all in `stage`, and record their lineage."""
        gains = [
            improves(prepared, parent, version)
            for parent, version in zip([start, *versions], versions, strict=False)
            if parent and version.refinements
        ]
        improved = gains[-1] if gains else False if lineage.refinements else None
        worse = len(gains) - gains.index(False) if False in gains else 0
        warnings = _warnings(prepared, versions)
        if versions:
            versions = refitted(prepared, self.parts, versions, stage if self.refit else None, start)
        return Outcome(lineage.handed_to(versions), improved, warnings, worse)

    def add_ranker(self, outcome: Outcome, recipe: TrainRecipe, earlier: Choices | None = None) -> Outcome:
        """Train the recipe's ranker, if any, for the last version and those that may go live in its place.

        With `auto` it is the quick one, and only if its lists beat those by value. Columns that have scales
        of their own get none, since no one value means "liked" in all of them.
        """
        first, by_value = len(outcome.versions) - 1 - outcome.worse, None
        if recipe.ranking is None or (recipe.ranking == "auto" and recipe.scale == "column"):
            return outcome
        if recipe.ranking == "auto":
            recipe, by_value = replace(recipe, ranking=QUICK), outcome.versions[first].held_out
        stage = Stage(self.values.run, "ranking", 0 if self.parts.interactions else self.values.end, 1)
        ranked, found = rank_stage(self.executor, self.parts, recipe, self.refit, stage, earlier, by_value)
        if ranked is None:
            stage.report(1, 1, ranker=None)
            return outcome
        versions = [with_ranker(v, ranked) if k >= first else v for k, v in enumerate(outcome.versions)]
        warnings = [{"code": code, "detail": detail} for code, detail in found.items()]
        return replace(outcome, versions=versions or [ranked], warnings=outcome.warnings + warnings)

    def complete(self, outcome: Outcome) -> Outcome:
        """Give the versions what the data has: its fences and symmetry, a table's filler, and attributes."""
        parts = self.parts
        described = partial(replace, fences=parts.fences, symmetric=is_symmetric(parts.source))
        versions = [version.with_models(described) for version in outcome.versions]
        versions = with_fillers(self.executor, parts, versions, Stage(self.values.run, "filling", 1, 1))
        versions = [
            replace(with_attribute_ids(version, parts), reading=parts.reading) for version in versions
        ]
        return replace(outcome, versions=versions, left_out=parts.left_out)


def _warnings(prepared: Prepared, versions: list[Version]) -> list[dict[str, str]]:
    warnings = {}
    if not prepared.validated:
        warnings["too_few_to_validate"] = (
            f"Only {prepared.validation_entries} entries are held out for validation, and {MIN_VALIDATION} "
            "are needed. Nothing chose λ, stopped training early or calibrated the intervals."
        )
    elif versions:
        # A transform gives up RMSE for the version's own metric.
        last = versions[-1]
        metric = last.metric if last.served.likelihood.transform else TRAINING_METRIC
        own, plain = (metrics["validation"][metric] for metrics in (last.metrics, last.baseline))
        if own > 1.01 * plain:
            warnings["worse_than_baseline"] = (
                f"The validation {find_metric(metric).label}, {own:.4g}, is above that of the mean plus "
                f"biases, {plain:.4g}."
            )
    if prepared.withheld_entries:
        warnings["split_overlap"] = (
            f"{prepared.withheld_entries} entries are also in the validation or test matrix, "
            "and were left out of training."
        )
    return [{"code": code, "detail": detail} for code, detail in warnings.items()]
