"""A new version for a changed matrix, from an old version's factors instead of from nothing."""

import time
from dataclasses import asdict, replace
from itertools import groupby

import numpy as np

from core.algorithms import REFINERS, TRAINERS, find
from core.data.layout import Factors, principal
from core.entries import Source
from core.errors import NeedsValues
from core.executor.protocol import Executor
from core.learning.baseline import fit_baseline
from core.learning.carrying import carried_over
from core.learning.loop import Fitted, Stage, drive
from core.learning.newcomers import for_newcomers
from core.learning.prepared import Prepared
from core.learning.preparing import prepare
from core.learning.rankers.stage import rank_stage
from core.learning.stages import (
    BLIND_EPOCHS,
    StageResult,
    refine_stage,
    replay_epochs,
    trained_version,
)
from core.learning.timeline.cutting import cut_after
from core.learning.timeline.refitting import as_learned, steering_errors
from core.learning.trainers.descent import Start, small_start
from core.learning.trainers.sgd import Scheduled
from core.learning.widening import narrowed
from core.model import Model
from core.objectives.metrics import TRAINING_METRIC
from core.pipeline import NO_OUTCOME, Outcome, completed, engine, finish, plan, ranked, share_run
from core.recipe import RefineRecipe
from core.run import Run
from core.split import Data
from core.version import Version, stored_recipe

# A short update's rates, as shares of the version's warm rate, and its share of a refiner's usual rounds.
SCHEDULE = 0.7 ** np.arange(6)
ROUND_SHARE = 0.2
# The trainer runs to its own stop when, since it last did, the number of entries has changed by this
# factor, or when the old factors have got this much worse on validation.
GROWTH, DRIFT = 1.3, 1.1


def update(
    data: Data, parent: Version, refit: bool = False, run: Run | None = None, trained_on: Source | None = None
) -> Outcome:
    """From `trained_on`, the parent's matrix, a time split learns which pairs have only got a newer time."""
    run, recipe, outcome = run or Run(), parent.training, NO_OUTCOME
    if data.interactions and parent.served.has_values:
        raise NeedsValues("Updating this version")
    fitting, ranking = share_run(run, data, recipe)
    with engine(run) as executor:
        data = cut_after(data, parent, trained_on, run)
        if parent.served.has_values:
            outcome = _update_values(executor, data, as_learned(narrowed(parent)), refit, fitting)
        if recipe.ranking:
            earlier = parent.trace["ranking"]
            outcome = ranked(
                outcome, rank_stage(executor, data, recipe, parent.kept, refit, ranking, earlier)
            )
        return completed(executor, data, outcome, run)


def _update_values(executor: Executor, data: Data, parent: Version, refit: bool, run: Run) -> Outcome:
    # A refinement that gains nothing today makes no version, but is still due in the next update.
    due = [stored_recipe(RefineRecipe, recipe) for recipe in parent.trace.get("due", [])] + list(
        parent.refinements
    )
    recipes = [list(same)[-1] for _, same in groupby(due, lambda recipe: (recipe.algorithm, recipe.metric))]
    stages = plan(run, [parent.training.algorithm, *(recipe.algorithm for recipe in recipes)], refit)
    prepared = prepare(executor, data, parent.training, parent.kept, like=parent.held_out)
    trained, short = _train(prepared, parent, stages[0])
    made, skipped = [trained], []
    for recipe, stage in zip(recipes, stages[1:], strict=False):
        algorithm = find(REFINERS, recipe.algorithm)
        rounds = recipe.max_rounds or algorithm.max_rounds
        if short:
            rounds = max(1, round(ROUND_SHARE * min(rounds, algorithm.load().usual_steps)))
        refined = refine_stage(prepared, made[-1].version, replace(recipe, max_rounds=rounds), stage)
        if refined is None:
            skipped.append(asdict(recipe))
            continue
        refinements = (*refined.version.refinements[:-1], recipe)
        made.append(replace(refined, version=replace(refined.version, refinements=refinements)))
    if skipped:
        last = made[-1].version
        made[-1] = replace(made[-1], version=replace(last, trace=last.trace | {"due": skipped}))
    return finish(prepared, data, made, stages[-1] if refit else None, len(made) > 1 if recipes else None)


def _train(prepared: Prepared, parent: Version, stage: Stage) -> tuple[StageResult, bool]:
    """The training stage, and whether the change was small enough for a short one."""
    began, recipe, notes = (
        time.perf_counter(),
        replace(parent.training, ranking=None),
        parent.trace["training"],
    )
    prepared, algorithm = prepared.with_capped_errors(), find(TRAINERS, recipe.algorithm)
    options = algorithm.resolve(recipe.options)
    baseline = fit_baseline(prepared, options.bias_regularization)

    def start_from(own: Prepared, model: Model) -> Start:
        carried = carried_over(own, model)
        if parent.cuts and own is not prepared:
            # Such a refit meets many new ids. Factors that are solved for overfit, so theirs start small.
            for vectors, side, ids in zip(carried.vectors, (model.rows, model.columns), own.ids, strict=True):
                vectors[side.ids.find_hashes(ids.hashes) < 0] = 0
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
    usual = steering_errors(parent).get(TRAINING_METRIC, np.inf)
    steady = before.errors.figures()[TRAINING_METRIC] <= DRIFT * usual
    short = steady and 1 / GROWTH < prepared.training_entries / notes["entries"] < GROWTH
    if short and algorithm.load().runs_sgd:
        trainer = Scheduled(prepared, start, options, (notes["warm_rate"] * SCHEDULE).tolist())
    else:
        trainer = algorithm.load()(prepared, start, options)
    most = min(
        recipe.max_epochs,
        len(SCHEDULE) if short else recipe.max_epochs if prepared.validated else BLIND_EPOCHS,
    )
    result = drive(trainer, prepared, stage, most, to_beat=before.loss())

    def finished(own: Prepared, found: Fitted, twin: Model | None = None) -> Fitted:
        """Factors that came from a learned prior may be as good as the refiner can make them already."""
        return for_newcomers(own, found, twin) if parent.held_out.rows.centres else found

    fitted = finished(prepared, trainer.snapshot())
    entries = notes["entries"] if short else prepared.training_entries
    notes = {"warm_rate": notes["warm_rate"], "entries": entries, "steps": result.steps}

    version, rates = trained_version(prepared, recipe, baseline, fitted, notes, began), fitted.trace["rates"]
    if parent.cuts and not rates:
        # Validation found nothing to gain, but the newest entries are all in the refit alone.
        rates = (notes["warm_rate"] * SCHEDULE).tolist()

    def replay(everything: Prepared, earlier: Model | None, refit: Stage) -> Fitted:
        again = replay_epochs(
            everything, recipe, start_from(everything, earlier or parent.served), rates, refit
        )
        return finished(everything, again, version.held_out if parent.cuts else None)

    return StageResult(version, replay), short
