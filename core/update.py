"""A new version for a changed matrix: a warm update from an old version's factors, or its recipe afresh."""

import time
from dataclasses import replace

import numpy as np

from core.algorithms import REFINERS, TRAINERS, find
from core.data.layout import Factors, principal
from core.errors import NeedsValues
from core.learning.baseline import fit_baseline
from core.learning.carrying import carried_over
from core.learning.lineage import Lineage
from core.learning.loop import Fitted, Stage, drive
from core.learning.newcomers import for_newcomers
from core.learning.prepared import NO_HASHES, Prepared
from core.learning.preparing import prepare
from core.learning.rankers.stage import rank_stage
from core.learning.stages import (
    StageResult,
    refine_stage,
    replay_epochs,
    train_stage,
    trained_version,
)
from core.learning.timeline.cutting import cut
from core.learning.trainers.descent import Start, small_start
from core.learning.trainers.sgd import Scheduled
from core.learning.widening import narrowed
from core.metrics import TRAINING_METRIC
from core.model import Model
from core.pipeline import NO_OUTCOME, Outcome, completed, engine, finish, plan, ranked, share_run
from core.recipe import RefineRecipe
from core.run import Run
from core.split import Data, without_outliers
from core.version import Version

# A warm update's rates, as shares of the version's warm rate, and its share of a refiner's usual rounds.
SCHEDULE = 0.7 ** np.arange(6)
ROUND_SHARE = 0.2
# Each warm update leaves the factors a little worse than a fresh run's. So training starts afresh after so
# many of them, once the number of entries has changed by this factor, or when the old factors have got this
# much worse on validation.
MOST_WARM, GROWTH, DRIFT = 9, 1.06, 1.1


def update(data: Data, parent: Version, refit: bool = False, run: Run | None = None) -> Outcome:
    """A time split is always cut and trained afresh, since its held-out factors lack the newest entries."""
    run, lineage, data = run or Run(), Lineage.of(parent), without_outliers(data, parent.training)
    is_close = lineage.entries / GROWTH < data.entry_count < lineage.entries * GROWTH
    warm = is_close and lineage.warm_updates < MOST_WARM and not parent.cuts
    return _run_again(data, parent, refit, run, warm)


def retrain(data: Data, parent: Version, refit: bool = False, run: Run | None = None) -> Outcome:
    """The parent's recipe again, with nothing taken from its factors."""
    return _run_again(without_outliers(data, parent.training), parent, refit, run or Run(), warm=False)


def _run_again(data: Data, parent: Version, refit: bool, run: Run, warm: bool) -> Outcome:
    recipe, outcome, kept = parent.training, NO_OUTCOME, parent.kept if warm else NO_HASHES
    if data.interactions and parent.served.has_values:
        raise NeedsValues("Updating this version")
    fitting, ranking = share_run(run, data, recipe)
    with engine(run) as executor:
        data = cut(data, recipe.split, run)
        if parent.served.has_values:
            start = narrowed(parent)
            prepared = prepare(executor, data, recipe, kept, like=start.held_out)
            outcome = _update_values(prepared, data, start, refit, fitting, warm)
        if recipe.ranking:
            earlier = parent.trace["ranking"]
            outcome = ranked(outcome, rank_stage(executor, data, recipe, kept, refit, ranking, earlier))
        return completed(executor, data, outcome, run)


def _update_values(
    prepared: Prepared, data: Data, parent: Version, refit: bool, run: Run, warm: bool
) -> Outcome:
    lineage = Lineage.of(parent)
    recipes = lineage.refinements
    stages = plan(run, [parent.training.algorithm, *(recipe.algorithm for recipe in recipes)], refit)
    if warmed := _train_warm(prepared, parent, stages[0]) if warm else None:
        lineage = replace(lineage, warm_updates=lineage.warm_updates + 1)
    else:
        lineage = replace(lineage, entries=data.entry_count, warm_updates=0)
    asked = replace(parent.training, regularization=lineage.regularization)
    made = [warmed or train_stage(prepared, asked, stages[0])]
    for recipe, stage in zip(recipes, stages[1:], strict=False):
        brief = _brief(recipe, parent) if warmed else recipe
        made += filter(None, [refine_stage(prepared, made[-1].version, brief, stage)])
    improved = len(made) > 1 if recipes else None
    return finish(prepared, data, made, stages[-1] if refit else None, improved, lineage)


def _brief(asked: RefineRecipe, parent: Version) -> RefineRecipe:
    """A refinement for a warm update: a few rounds, with what validation chose for the parent."""
    algorithm = find(REFINERS, asked.algorithm)
    chosen = {(own.algorithm, own.metric): own for own in (asked, *parent.refinements)}
    usual = min(asked.max_rounds or algorithm.max_rounds, algorithm.load().usual_steps)
    return replace(chosen[asked.algorithm, asked.metric], max_rounds=max(1, round(ROUND_SHARE * usual)))


def _train_warm(prepared: Prepared, parent: Version, stage: Stage) -> StageResult | None:
    """A few epochs from the parent's factors, or None if those no longer fit the entries."""
    began, recipe = time.perf_counter(), replace(parent.training, ranking=None)
    prepared, algorithm = prepared.with_capped_errors(), find(TRAINERS, recipe.algorithm)
    options, warm_rate = algorithm.resolve(recipe.options), parent.trace["training"]["warm_rate"]
    baseline, schedule = fit_baseline(prepared, options.bias_regularization), (warm_rate * SCHEDULE).tolist()

    def start_from(own: Prepared, model: Model) -> Start:
        carried = carried_over(own, model)
        if carried.size > recipe.factors:
            carried = principal(carried, own.counts, recipe.factors)
        # A factor that is exactly zero on both sides could never grow.
        seeds = small_start(own, baseline, carried.size, options.initial_spread / 10, recipe.seed).vectors
        p, q = (np.where(old == 0, new, old) for old, new in zip(carried.vectors, seeds, strict=True))
        return Start(
            Factors((p, q), carried.biases), float(recipe.regularization), baseline.penalties, recipe.seed
        )

    start = start_from(prepared, parent.held_out)
    before = prepared.judge(prepared.hold(start.factors), start.factors.size)
    usual = parent.metrics.get("validation", {}).get(TRAINING_METRIC, np.inf)
    if not before.errors.figures()[TRAINING_METRIC] <= DRIFT * usual:
        return None
    if algorithm.load().runs_sgd:
        trainer = Scheduled(prepared, start, options, schedule)
    else:
        trainer = algorithm.load()(prepared, start, options)
    result = drive(trainer, prepared, stage, min(recipe.max_epochs, len(SCHEDULE)), to_beat=before.loss())

    def finished(own: Prepared, found: Fitted) -> Fitted:
        """Factors that came from a learned prior may be as good as the refiner can make them already."""
        return for_newcomers(own, found) if parent.held_out.rows.learned_prior else found

    fitted, notes = finished(prepared, trainer.snapshot()), {"warm_rate": warm_rate, "steps": result.steps}
    version, rates = trained_version(prepared, recipe, baseline, fitted, notes, began), fitted.trace["rates"]

    def replay(everything: Prepared, earlier: Model | None, refit: Stage) -> Fitted:
        again = replay_epochs(
            everything, recipe, start_from(everything, earlier or parent.served), rates, refit
        )
        return finished(everything, again)

    return StageResult(version, replay)
