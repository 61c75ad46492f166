"""Whole jobs: prepare the data, train, refine, and refit on all entries."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from core.algorithms import RANKERS, REFINERS, TRAINERS, find
from core.errors import NeedsValues
from core.executor.local import LocalExecutor
from core.executor.protocol import Executor
from core.filling.stage import with_fillers
from core.learning.assembly import build_model
from core.learning.lineage import Lineage
from core.learning.loop import Stage
from core.learning.prepared import MIN_VALIDATION, NO_HASHES, Prepared
from core.learning.preparing import prepare
from core.learning.preset import gains_nothing, with_choices
from core.learning.rankers.stage import Ranked, rank_stage, with_ranker
from core.learning.stages import StageResult, baseline_stage, refine_stage, train_stage
from core.learning.timeline.cutting import cut, cut_as
from core.learning.timeline.refitting import as_learned, finished_in_time
from core.learning.widening import narrowed, widened
from core.metrics import TRAINING_METRIC, find_metric
from core.recipe import RankingRecipe, RefineRecipe, TrainRecipe
from core.run import Progress, Run
from core.split import Data, without_outliers
from core.version import Version

# The share of a job's progress that reading and dividing the entries stands for.
PREPARING = 0.03
# And that of the values, in a job that goes on to train a ranker.
VALUES_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Outcome:
    # One for each stage, oldest first. A refinement that does not improve makes none.
    versions: list[Version]
    # None when no refinement was asked for, or there is no validation entry to measure it on.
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
    run = run or Run()
    if data.interactions:
        if recipe.refine:
            raise NeedsValues("Refining")
        recipe = replace(recipe, ranking=recipe.ranking or RankingRecipe(), transform="none")
    find(TRAINERS, recipe.algorithm).resolve(recipe.options)
    if recipe.refine:
        _check(recipe.refine)
    if recipe.ranking:
        find(RANKERS, recipe.ranking.algorithm).resolve(recipe.ranking.options)
    fitting, ranking = share_run(run, data, recipe)
    with engine(run) as executor:
        data = cut(without_outliers(data, recipe), recipe.split, run)
        outcome = NO_OUTCOME if data.interactions else _train_values(executor, data, recipe, refit, fitting)
        if recipe.ranking:
            outcome = ranked(
                outcome, rank_stage(executor, data, replace(recipe, preset=None), NO_HASHES, refit, ranking)
            )
        return completed(executor, data, outcome, run)


def _train_values(executor: Executor, data: Data, given: TrainRecipe, refit: bool, run: Run) -> Outcome:
    trials = ["preset"] if given.preset else ["transform"] if given.transform == "auto" else []
    refines = given.refine or (given.preset and "refiner" in given.preset.choose)
    stages = plan(run, [*trials, given.algorithm, *["refine"] * bool(refines)], refit)
    recipe = with_choices(executor, data, given, stages.pop(0)) if trials else given
    prepared = prepare(executor, data, recipe)
    made = [train_stage(prepared, recipe, stages[0])]
    if recipe.refine:
        stage = replace(stages[1], name=recipe.refine.algorithm)
        made += filter(None, [refine_stage(prepared, made[0].version, recipe.refine, stage)])
    # A transform that the user gave stays, and then there is no mean plus biases to fall back on.
    free = given.preset and (recipe.transform == "none" or given.transform != recipe.transform)
    if idle := free and prepared.validated and gains_nothing(made[-1].version, recipe):
        plain = replace(made[0].version.training, transform="none")
        prepared = prepare(executor, data, plain)
        made = [baseline_stage(prepared, plain)]
    lineage = Lineage(recipe.regularization, (recipe.refine,) if recipe.refine else (), data.entry_count)
    improved = len(made) > 1 if refines else None
    outcome = finish(prepared, data, made, stages[-1] if refit else None, improved, lineage)
    return replace(outcome, warnings=[*outcome.warnings, ONLY_BIASES]) if idle else outcome


def refine(
    data: Data, parent: Version, recipe: RefineRecipe, refit: bool = False, run: Run | None = None
) -> Outcome:
    """`data` must be what the parent was trained on."""
    run = run or Run()
    parent.served.require_values("Refining")
    _check(recipe)
    stages = plan(run, [recipe.algorithm], refit)
    data = without_outliers(data, parent.training, parent.served.fences)
    parent = narrowed(parent, (data.source.rows, data.source.columns))
    with engine(run) as executor:
        data = cut_as(data, parent, run)
        start = as_learned(parent, (data.source.rows, data.source.columns))
        prepared = prepare(executor, data, start.training, start.kept, start.held_out.likelihood)
        made = refine_stage(prepared, start, recipe, stages[0])
        lineage, last = Lineage.of(parent).refined(recipe), stages[-1] if refit else None
        outcome = finish(prepared, data, [made] if made else [], last, made is not None, lineage)
        versions = [with_ranker(version, parent) for version in outcome.versions]
        return completed(executor, data, replace(outcome, versions=versions), run)


def completed(executor: Executor, data: Data, outcome: Outcome, run: Run) -> Outcome:
    """The versions with the data's fences, a table's filler, and the matrix's attributes."""
    versions = [version.with_models(partial(replace, fences=data.fences)) for version in outcome.versions]
    versions = with_fillers(executor, data, versions, Stage(run, "filling", 1, 1))
    return replace(outcome, versions=[widened(one, data) for one in versions], left_out=data.left_out)


def _check(recipe: RefineRecipe) -> None:
    find(REFINERS, recipe.algorithm).resolve(recipe.options)
    find_metric(recipe.metric)


@contextmanager
def engine(run: Run) -> Iterator[Executor]:
    """BLAS stays at one thread, so that `run.threads` is a true limit and results do not depend on it."""
    run.check()
    run.report(Progress("prepare", 0, 0.0))
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        yield run.executor or LocalExecutor(run.threads)


def plan(run: Run, names: Sequence[str], refit: bool) -> list[Stage]:
    """Share the job's progress evenly between its stages."""
    names = [*names, "refit"] if refit else names
    edges = np.linspace(PREPARING, 1, len(names) + 1).tolist()
    return [Stage(run, name, edges[k], edges[k + 1]) for k, name in enumerate(names)]


def share_run(run: Run, data: Data, recipe: TrainRecipe) -> tuple[Run, Stage]:
    """The run for a job's values, and the stage for its ranker, which has the rest of the job's progress."""
    share = 1.0 if not recipe.ranking else 0.0 if data.interactions else VALUES_SHARE
    fitting = replace(
        run, report=lambda progress: run.report(replace(progress, fraction=share * progress.fraction))
    )
    return fitting, Stage(run, "ranking", max(share, PREPARING), 1)


def ranked(outcome: Outcome, ranking: Ranked) -> Outcome:
    """The ranker goes to the last version, and to any that may go live in its place."""
    first = len(outcome.versions) - 1 - outcome.worse
    versions = [with_ranker(v, ranking.version) if k >= first else v for k, v in enumerate(outcome.versions)]
    warnings = [{"code": code, "detail": detail} for code, detail in ranking.warnings.items()]
    return replace(outcome, versions=versions or [ranking.version], warnings=outcome.warnings + warnings)


def finish(
    problem: Prepared,
    data: Data,
    made: list[StageResult],
    refit: Stage | None,
    improved: bool | None,
    lineage: Lineage,
) -> Outcome:
    """`improved` says whether a refinement made a version; the outcome claims no more than was measured."""
    versions = [one.version for one in made]
    first_worse = next((k for k, one in enumerate(made) if one.improved is False), len(made))
    warnings = _warnings(problem, versions)
    if data.timeline and made:
        versions = finished_in_time(problem.executor, data, made, refit)
    elif refit and made:
        versions = _refit(problem, data, made, refit)
    improved = improved and made[-1].improved
    return Outcome(lineage.handed_to(versions), improved, warnings, len(made) - first_worse)


def _refit(prepared: Prepared, data: Data, made: list[StageResult], stage: Stage) -> list[Version]:
    if prepared.training_entries == data.source.entry_count:
        return [replace(one.version, served=replace(one.version.held_out)) for one in made]
    everything, versions, served = prepared.on_all_entries(), [], None
    for one, own in zip(made, stage.divided(len(made)), strict=True):
        fitted = one.replay(everything, served, own)
        served = build_model(everything, fitted, one.version.held_out)
        versions.append(replace(one.version, served=served, trained_entries=everything.training_entries))
    return versions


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
                f"biases, {plain:.4g}. Try the default options."
            )
    if prepared.withheld_entries:
        warnings["split_overlap"] = (
            f"{prepared.withheld_entries} entries are also in the validation or test matrix, "
            "and were left out of training."
        )
    return [{"code": code, "detail": detail} for code, detail in warnings.items()]
