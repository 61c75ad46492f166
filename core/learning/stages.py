"""The stages of a job. Each makes a version from the training part, and can be replayed on all entries."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from core.algorithms import REFINERS, TRAINERS, find
from core.errors import Diverged
from core.learning import regularization
from core.learning.assembly import build_model
from core.learning.baseline import Baseline, fit_baseline
from core.learning.carrying import carried_over, factors_of
from core.learning.loop import Fitted, Stage, drive
from core.learning.newcomers import for_newcomers
from core.learning.prepared import Prepared
from core.learning.preparing import aiming_at, measuring, plain_baseline
from core.learning.refiners.race import Race
from core.learning.regularization import Trial
from core.learning.trainers.descent import BACK_OFF, Start, small_start
from core.model import Model
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Progress
from core.version import Version

# With nothing to validate on and no `max_epochs` of the user's, training stops after this many.
BLIND_EPOCHS = 60
# The rate from which an update warms factors that were never trained.
IDLE_RATE = 0.01


@dataclass(frozen=True, eq=False)
class StageResult:
    """A version, and how to make its served factors from all entries and those of the stage before."""

    version: Version
    replay: Callable[[Prepared, Model | None, Stage], Fitted]
    # Whether a refinement beat its parent on validation; None where nothing was measured.
    improved: bool | None = None


def train_stage(prepared: Prepared, recipe: TrainRecipe, stage: Stage) -> StageResult:
    began = time.perf_counter()
    prepared, algorithm = prepared.with_capped_errors(), find(TRAINERS, recipe.algorithm)
    options = algorithm.resolve(recipe.options)
    baseline = fit_baseline(prepared, options.bias_regularization)
    factors = small_start(prepared, baseline, recipe.factors, options.initial_spread, recipe.seed)
    most = recipe.max_epochs
    if not prepared.validated and most == TrainRecipe.max_epochs:
        most = BLIND_EPOCHS
    steps = 0

    def attempt(value: float, own: Stage) -> Trial:
        nonlocal steps
        history: list[Progress] = []

        def note(progress: Progress) -> None:
            history.append(replace(progress, details=progress.details | {"regularization": value}))
            own.run.report(history[-1])

        trainer = algorithm.load()(prepared, Start(factors, value, baseline.penalties, recipe.seed), options)
        result = drive(trainer, prepared, replace(own, run=replace(own.run, report=note)), most)
        steps += result.steps
        discarded = result.steps - len(trainer.best_rates)
        return Trial(value, trainer.snapshot(), result.loss, discarded >= options.patience / 2, history)

    if recipe.regularization != "auto":
        trial = attempt(float(recipe.regularization), stage)
    elif not prepared.validated:
        trial = attempt(regularization.BLIND, stage)
    else:
        # How many runs it will take is not known, so each gets half of the stretch that is left.
        edges = iter(stage.end - (stage.end - stage.start) * 0.5 ** np.repeat(np.arange(20), 2)[1:])
        trial = regularization.search(
            lambda value: attempt(
                value, Stage(stage.run, "regularization", float(next(edges)), float(next(edges)))
            )
        )
        for progress in trial.history:
            stage.run.report(replace(progress, stage=stage.name, fraction=stage.end))
    resolved = replace(
        recipe, regularization=trial.regularization, options=asdict(options), refine=None, ranking=None
    )
    rates = trial.fitted.trace["rates"]
    elapsed = np.cumsum(rates)
    # An update warms the factors to the rate that training had when three quarters of its work was done.
    notes = {"warm_rate": rates[np.searchsorted(elapsed, 0.75 * elapsed[-1])], "steps": steps}
    version = trained_version(prepared, resolved, baseline, trial.fitted, notes, began)

    def replay(everything: Prepared, before: Model | None, refit: Stage) -> Fitted:
        own = fit_baseline(everything, options.bias_regularization)
        start = small_start(everything, own, recipe.factors, options.initial_spread, recipe.seed)
        return replay_epochs(
            everything, resolved, Start(start, trial.regularization, own.penalties, recipe.seed), rates, refit
        )

    return StageResult(version, replay)


def baseline_stage(prepared: Prepared, recipe: TrainRecipe) -> StageResult:
    """The mean plus biases, as a version with factors of zero. `recipe` is a resolved one."""
    began, algorithm = time.perf_counter(), find(TRAINERS, recipe.algorithm)
    options = algorithm.resolve(recipe.options)

    def untrained(own: Prepared, baseline: Baseline) -> Fitted:
        factors = small_start(own, baseline, recipe.factors, 0.0, recipe.seed)
        start = Start(factors, float(recipe.regularization), baseline.penalties, recipe.seed)
        return algorithm.load()(own, start, options).snapshot()

    def replay(everything: Prepared, before: Model | None, refit: Stage) -> Fitted:
        return untrained(everything, fit_baseline(everything, options.bias_regularization))

    notes = {"warm_rate": IDLE_RATE, "steps": 0}
    baseline = fit_baseline(prepared, options.bias_regularization)
    version = trained_version(prepared, recipe, baseline, untrained(prepared, baseline), notes, began)
    return StageResult(version, replay)


def trained_version(
    prepared: Prepared,
    recipe: TrainRecipe,
    baseline: Baseline,
    fitted: Fitted,
    notes: dict[str, Any],
    began: float,
) -> Version:
    model = build_model(prepared, fitted)
    metrics = prepared.measure(fitted.factors), prepared.plain_baseline or prepared.measure(baseline.factors)
    if recipe.transform == "by_skew" and (transform := model.likelihood.transform):
        powers = Counter(transform.power[: len(prepared.ids[1])].tolist())
        notes = notes | {"powers": {f"{power:g}": count for power, count in sorted(powers.items())}}
    notes = {"entries": prepared.training_entries} | notes | {"seconds": time.perf_counter() - began}
    trace = {"training": fitted.trace | notes, "refinements": []}
    return Version(
        model,
        model,
        recipe,
        (),
        *metrics,
        trace,
        prepared.forced,
        prepared.training_entries,
        prepared.trained_range,
    )


def replay_epochs(
    prepared: Prepared, recipe: TrainRecipe, start: Start, rates: Sequence[float], stage: Stage
) -> Fitted:
    """The same epochs with no search. An outlier that was held out before may force lower rates."""
    algorithm = find(TRAINERS, recipe.algorithm)
    for attempt in range(16):
        trainer = algorithm.load()(prepared, start, algorithm.resolve(recipe.options))
        for number, rate in enumerate(rates, 1):
            trainer.advance(rate / BACK_OFF**attempt)
            if not trainer.sound():
                break
            stage.report(number, number / len(rates))
        else:
            if prepared.judge(trainer.buffers, trainer.size).finite:
                trainer.keep()
                return trainer.snapshot()
    raise Diverged("The refit diverged at every learning rate; check the values for extreme outliers.")


def refine_stage(
    prepared: Prepared, parent: Version, recipe: RefineRecipe, stage: Stage
) -> StageResult | None:
    """None when no round improves on the parent."""
    began = time.perf_counter()
    algorithm = find(REFINERS, recipe.algorithm)
    options = algorithm.resolve(recipe.options)
    most, size = recipe.max_rounds or algorithm.max_rounds, parent.training.factors
    factors = factors_of(parent.held_out)
    given, prepared = prepared, aiming_at(prepared, recipe.metric)
    # The parent is judged by the estimates that it serves.
    aim = parent.metric if parent.held_out.likelihood.transform else None
    earlier = measuring(prepared, aim) if aim or prepared.likelihood.transform else prepared
    to_beat = earlier.judge(prepared.hold(factors), factors.size).loss(recipe.metric)
    kind = algorithm.load()
    variants = kind.variants(recipe, options)[: None if prepared.validated else 1]
    race = Race([kind(prepared, factors, size, *variant) for variant in variants])
    result = drive(race, prepared, stage, most, recipe.metric, to_beat)
    if not result.improved:
        return None
    # What validation decided is part of the recipe from here on.
    recipe, chosen, fitted = race.winner.recipe, race.winner.options, race.snapshot()
    del race

    def finished(own: Prepared, found: Fitted, twin: Model | None = None) -> Fitted:
        return for_newcomers(own, found, twin) if recipe.prior == "learned" else found

    fitted = finished(prepared, fitted)
    model, metrics = build_model(prepared, fitted), prepared.measure(fitted.factors)
    trace = fitted.trace | {"steps": result.steps, "seconds": time.perf_counter() - began}
    version = replace(
        parent,
        held_out=model,
        served=model,
        refinements=(*parent.refinements, replace(recipe, max_rounds=most, options=asdict(chosen))),
        metrics=metrics,
        baseline=parent.baseline if prepared.likelihood is given.likelihood else plain_baseline(given),
        trace=parent.trace | {"refinements": [*parent.trace["refinements"], trace]},
        trained_entries=prepared.training_entries,
        trained_range=prepared.trained_range,
    )

    def replay(everything: Prepared, before: Model | None, refit: Stage) -> Fitted:
        # A later period has ids and a scale of its own.
        before, by_time = before or parent.served, parent.training.split.by == "time"
        start = carried_over(everything, before) if by_time else factors_of(before)
        found = kind(everything, start, size, recipe, chosen).replay(trace, refit.report)
        return finished(everything, found, model if by_time else None)

    if prepared.validated or not prepared.validation_entries:
        return StageResult(version, replay, prepared.validated or None)
    # Too few entries to steer by kept every round, but they can still tell how it ended.
    before, after = (
        own.score(own.hold(f), f.size).loss(recipe.metric)
        for own, f in ((earlier, factors), (prepared, fitted.factors))
    )
    return StageResult(version, replay, after < before)
