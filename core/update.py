"""A new version for a changed matrix, fitted from an old version's factors or afresh by its recipe."""

from dataclasses import replace

from core.algorithms import REFINERS, find
from core.errors import NeedsValues
from core.learning.fitting import fit_all
from core.learning.loop import Stage
from core.learning.prepared import prepare
from core.learning.reindexing import without_attribute_ids
from core.pipeline import NO_OUTCOME, Outcome, Pipeline, engine, values_share
from core.recipe import RefineRecipe
from core.run import Run
from core.split import Data, split
from core.version import Lineage, Version

# A warm update runs this share of a refiner's usual rounds.
ROUND_SHARE = 0.2
# Each warm update leaves the factors a little worse than a fresh run's. So training starts afresh after this
# many of them, or once the number of entries has changed by this factor.
MOST_WARM, GROWTH = 9, 1.06


def update(data: Data, parent: Version, refit: bool = False, run: Run | None = None) -> Outcome:
    """Fit the data from the parent's factors, or afresh if the matrix has changed too much for that.

    A time split is always cut and trained afresh, since its held-out factors lack the newest entries.
    """
    warm = Lineage.of(parent).warm_updates < MOST_WARM and not parent.cuts
    return _run_again(data, parent, refit, run or Run(), warm)


def retrain(data: Data, parent: Version, refit: bool = False, run: Run | None = None) -> Outcome:
    """Run the parent's recipe again, taking nothing from its factors."""
    return _run_again(data, parent, refit, run or Run(), warm=False)


def _run_again(data: Data, parent: Version, refit: bool, run: Run, warm: bool) -> Outcome:
    recipe, outcome, entries = parent.training, NO_OUTCOME, Lineage.of(parent).entries
    if data.interactions and parent.served.has_values:
        raise NeedsValues("Updating this version")
    with engine(run) as executor:
        parts = split(data, recipe, run.check)
        if warm := warm and entries / GROWTH < parts.entry_count < entries * GROWTH:
            parts = replace(parts, forced=parent.forced)
        pipeline = Pipeline(executor, parts, refit, Stage(run, "", 0, values_share(recipe)))
        if parent.served.has_values:
            outcome = _update_values(pipeline, without_attribute_ids(parent), warm)
        return pipeline.complete(pipeline.add_ranker(outcome, recipe, parent.trace.get("ranking")))


def _update_values(pipeline: Pipeline, parent: Version, warm: bool) -> Outcome:
    lineage = Lineage.of(parent)
    stages = pipeline.stages(1 + len(lineage.refinements))
    prepared = prepare(pipeline.executor, pipeline.parts, parent.training, like=parent.held_out)
    brief = [_brief(recipe, parent) for recipe in lineage.refinements]
    if warm and (versions := fit_all(prepared, [parent.training, *brief], stages, start=parent)):
        lineage = replace(lineage, warm_updates=lineage.warm_updates + 1)
        return pipeline.finish_values(prepared, versions, lineage, stages[-1], start=parent)
    asked = replace(parent.training, regularization=lineage.regularization)
    versions = fit_all(prepared, [asked, *lineage.refinements], stages)
    lineage = replace(lineage, entries=pipeline.parts.entry_count, warm_updates=0)
    return pipeline.finish_values(prepared, versions, lineage, stages[-1])


def _brief(asked: RefineRecipe, parent: Version) -> RefineRecipe:
    """Shorten a refinement for a warm update, and reuse what validation chose for the parent."""
    algorithm = find(REFINERS, asked.algorithm)
    chosen = {(own.algorithm, own.metric): own for own in (asked, *parent.refinements)}
    usual = min(asked.max_rounds or algorithm.max_rounds, algorithm.load().usual_steps)
    return replace(chosen[asked.algorithm, asked.metric], max_rounds=max(1, round(ROUND_SHARE * usual)))
