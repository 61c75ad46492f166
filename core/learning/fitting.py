"""Fitting factors: the one `fit` behind training, refining, updating and refitting."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from core.algorithms import REFINERS, TRAINERS, find
from core.data.layout import Factors, principal
from core.errors import Diverged
from core.learning.assembly import build_model, with_cold_start
from core.learning.levels import with_levels
from core.learning.loop import Fitted, Stage, drive, is_large
from core.learning.prepared import Baseline, Prepared, aiming_at, fit_baseline, measuring, plain_baseline
from core.learning.refiners.sequential import Race
from core.learning.reindexing import factors_of, initial_factors
from core.learning.symmetry import symmetrised
from core.learning.trainers import BACK_OFF, Scheduled, Start, random_vectors, small_start
from core.metrics import TRAINING_METRIC
from core.model import Model
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Progress
from core.version import Version

Recipe = TrainRecipe | RefineRecipe

# The search for λ starts at the first value, and then walks through the larger or the smaller ones for as
# long as each step lowers the loss by the share `LEAST_GAIN`.
FIRST_LAMBDA, LEAST_GAIN = 0.02, 1e-3
LARGER_LAMBDAS = (0.032, 0.05, 0.08, 0.125, 0.2, 0.32)
SMALLER_LAMBDAS = (0.01, 0.005, 0.002, 0.0005)
# The λ and the number of epochs to use when there is nothing to validate on. This λ errs on the high side.
UNVALIDATED_LAMBDA, UNVALIDATED_EPOCHS = 0.05, 60
# The learning rates of a warm start, as shares of the `warm_rate` in the trace of the version it starts from.
WARM_RATES = 0.7 ** np.arange(6)
# The `warm_rate` of a version whose factors were never trained.
UNTRAINED_RATE = 0.01
# A warm start is given up if the old factors' validation error has grown by this factor.
DRIFT = 1.1


def fit(
    prepared: Prepared,
    recipe: Recipe,
    stage: Stage,
    start: Version | None = None,
    schedule: Version | None = None,
) -> Version:
    """Run one trainer or refiner on the prepared entries, and return the version that it makes.

    A trainer begins with random factors or, given a `start`, runs a few epochs from that version's. A refiner
    always needs a `start`. The result is `start` itself if a refiner cannot improve on it, or if a trainer
    finds that it no longer fits the entries.

    `schedule` is a version that this recipe made from fewer entries. The learning rates or rounds in its
    trace are then repeated, with no validation, from the served model of `start`. The result is that version
    with a new served model.
    """
    if schedule:
        return _refit(
            prepared, recipe, replace(stage, name="refit"), start.served if start else None, schedule
        )
    stage = replace(stage, name=recipe.algorithm)
    if isinstance(recipe, RefineRecipe):
        assert start is not None
        return _refine(prepared, recipe, stage, start)
    # A few spikes among the values must not decide when training stops, or choose λ.
    prepared = prepared.for_trainer()
    return _train_warm(prepared, recipe, stage, start) if start else _train(prepared, recipe, stage)


def fit_all(
    prepared: Prepared, recipes: Sequence[Recipe], stages: Sequence[Stage], start: Version | None = None
) -> list[Version]:
    """Fit each recipe from the result of the one before, and return the new versions.

    A refiner that gains nothing adds no version. If a trainer cannot use `start`, there are none at all.
    """
    versions = []
    for recipe, stage in zip(recipes, stages, strict=False):
        version = fit(prepared, recipe, stage, start)
        if version is not start:
            versions.append(start := version)
        elif isinstance(recipe, TrainRecipe):
            break
    return versions


def fit_biases_only(prepared: Prepared, recipe: TrainRecipe) -> Version:
    """Return the mean plus biases as a version whose factors are zero. The recipe must be a resolved one."""
    began, baseline = time.perf_counter(), _baseline(prepared, recipe)
    start = _random_start(prepared, recipe, baseline, spread=0.0)
    fitted = find(TRAINERS, recipe.algorithm).load()(prepared, start, _options(recipe)).snapshot()
    return _trained_version(prepared, recipe, baseline, fitted, UNTRAINED_RATE, 0, began)


def with_trained_levels(prepared: Prepared, version: Version) -> Version:
    """Give a version of repeated measurements the levels of its training pairs. Trials do without them."""
    if not prepared.is_measured:
        return version
    model = with_levels(version.held_out, prepared.executor)
    return replace(version, held_out=model, served=model)


def improves(prepared: Prepared, parent: Version, refined: Version) -> bool | None:
    """Say whether a refinement beat its parent on validation, or None if there are no entries to tell."""
    if prepared.validated or not prepared.validation_entries:
        return prepared.validated or None
    # With so few entries every round was accepted, but they can still tell how the refinement ended.
    aimed, model = aiming_at(prepared, refined.metric), refined.held_out
    factors = replace(factors_of(model), unknown_biases=(model.rows.unknown_bias, model.columns.unknown_bias))
    before, after = (
        judge.score(judge.hold(own), own.size).loss(refined.metric)
        for judge, own in ((_as_served(aimed, parent), factors_of(parent.held_out)), (aimed, factors))
    )
    return after < before


@dataclass(frozen=True, eq=False)
class _TrainingRun:
    """The result of training with one value of λ."""

    regularization: float
    fitted: Fitted
    loss: float
    # Whether the validation error passed its lowest point and rose again.
    overfitted: bool
    history: list[Progress]


def _train(prepared: Prepared, recipe: TrainRecipe, stage: Stage) -> Version:
    began, options, baseline = time.perf_counter(), _options(recipe), _baseline(prepared, recipe)
    factors = small_start(prepared, baseline, recipe.factors, options.initial_spread, recipe.seed)
    most, steps = recipe.max_epochs, 0
    if not prepared.validated and most == TrainRecipe.max_epochs:
        most = UNVALIDATED_EPOCHS

    def attempt(regularization: float, own: Stage) -> _TrainingRun:
        nonlocal steps
        history: list[Progress] = []

        def note(progress: Progress) -> None:
            history.append(replace(progress, details=progress.details | {"regularization": regularization}))
            own.run.report(history[-1])

        start = Start(factors, regularization, baseline.penalties, recipe.seed)
        trainer = find(TRAINERS, recipe.algorithm).load()(prepared, start, options)
        result = drive(trainer, prepared, own.reporting_to(note), most)
        steps += result.steps
        overfitted = result.steps - len(trainer.best_rates) >= trainer.patience / 2
        return _TrainingRun(regularization, trainer.snapshot(), result.loss, overfitted, history)

    if recipe.regularization != "auto":
        best = attempt(float(recipe.regularization), stage)
    elif recipe.refine and is_large(prepared.executor):
        # A refiner learns penalties of its own, and its error then depends on λ by 0.3% at most.
        best = attempt(FIRST_LAMBDA, stage)
    elif prepared.validated:
        best = _search_regularization(attempt, stage)
    else:
        best = attempt(UNVALIDATED_LAMBDA, stage)
    resolved = replace(recipe, regularization=best.regularization, options=asdict(options))
    rates = best.fitted.trace["rates"]
    elapsed = np.cumsum(rates)
    # A later warm start begins at the rate that training had when three quarters of its work was done.
    warm_rate = rates[np.searchsorted(elapsed, 0.75 * elapsed[-1])]
    fitted = _finished(prepared, best.fitted, learns_prior=False)
    return _trained_version(prepared, resolved, baseline, fitted, warm_rate, steps, began)


def _search_regularization(attempt: Callable[[float, Stage], _TrainingRun], stage: Stage) -> _TrainingRun:
    """Choose λ on validation, and return the best run, so that nothing is trained twice.

    A run that overfits needs a larger λ, and one that does not needs a smaller, so the search walks one way.
    """
    # The number of runs is not known, so each gets half of the progress that is left.
    edges = (stage.end - (stage.end - stage.start) * 0.5 ** np.arange(20)).tolist()
    stages = (Stage(stage.run, "regularization", *span) for span in pairwise(edges))
    best = attempt(FIRST_LAMBDA, next(stages))
    for regularization in LARGER_LAMBDAS if best.overfitted else SMALLER_LAMBDAS:
        trial, to_beat = attempt(regularization, next(stages)), best.loss
        best = trial if trial.loss < to_beat else best
        if trial.loss > to_beat * (1 - LEAST_GAIN):
            break
    for progress in best.history:
        stage.run.report(replace(progress, stage=stage.name, fraction=stage.end))
    return best


def _train_warm(prepared: Prepared, recipe: TrainRecipe, stage: Stage, parent: Version) -> Version:
    began, options, baseline = time.perf_counter(), _options(recipe), _baseline(prepared, recipe)
    start = _warm_start(prepared, recipe, baseline.penalties, parent.held_out)
    before = prepared.judge(prepared.hold(start.factors), start.factors.size)
    usual = parent.metrics.get("validation", {}).get(TRAINING_METRIC, np.inf)
    now = prepared.measure(start.factors, prepared.curve_for(start.factors)) if prepared.validated else {}
    if not now.get("validation", before.errors.figures())[TRAINING_METRIC] <= DRIFT * usual:
        return parent
    kind, warm_rate = find(TRAINERS, recipe.algorithm).load(), parent.trace["training"]["warm_rate"]
    if kind.runs_sgd:
        trainer = Scheduled(prepared, start, options, (warm_rate * WARM_RATES).tolist())
    else:
        trainer = kind(prepared, start, options)
    result = drive(trainer, prepared, stage, min(recipe.max_epochs, len(WARM_RATES)), to_beat=before.loss())
    # The refiner may find nothing to improve in these factors, and the learned prior must not be lost then.
    fitted = _finished(prepared, trainer.snapshot(), parent.held_out.rows.learned_prior is not None)
    return _trained_version(prepared, recipe, baseline, fitted, warm_rate, result.steps, began)


def _refine(prepared: Prepared, recipe: RefineRecipe, stage: Stage, parent: Version) -> Version:
    began, algorithm = time.perf_counter(), find(REFINERS, recipe.algorithm)
    kind, most = algorithm.load(), recipe.max_rounds or algorithm.max_rounds
    variants = kind.variants(recipe, algorithm.resolve(recipe.options))[: None if prepared.validated else 1]
    aimed, factors = aiming_at(prepared, recipe.metric), factors_of(parent.held_out)
    to_beat = _as_served(aimed, parent).judge(aimed.hold(factors), factors.size).loss(recipe.metric)
    race = Race([kind(aimed, factors, parent.training.factors, *variant) for variant in variants])
    result = drive(race, aimed, stage, most, recipe.metric, to_beat)
    if not result.improved:
        return parent
    # What validation chose is part of the recipe from here on.
    resolved = replace(race.winner.recipe, max_rounds=most, options=asdict(race.winner.options))
    fitted = race.snapshot()
    del race
    fitted = _finished(aimed, fitted, resolved.prior == "learned")
    model = build_model(aimed, fitted)
    metrics = aimed.measure(fitted.factors, model.likelihood.curve)
    # The rounds were judged with no response curve, and the parent's may have made up for what they gained.
    # Nor were they symmetric yet.
    may_differ = parent.held_out.likelihood.curve.bends or prepared.symmetric
    if prepared.validated and may_differ and not model.likelihood.transform:
        before = prepared.measure(factors, parent.held_out.likelihood.curve)
        if metrics["validation"][recipe.metric] >= before["validation"][recipe.metric]:
            return parent
    trace = fitted.trace | {"steps": result.steps, "seconds": time.perf_counter() - began}
    return replace(
        parent,
        held_out=model,
        served=model,
        refinements=(*parent.refinements, resolved),
        metrics=metrics,
        baseline=parent.baseline if aimed.likelihood is prepared.likelihood else plain_baseline(prepared),
        trace=parent.trace | {"refinements": [*parent.trace["refinements"], trace]},
        trained_entries=aimed.training_entries,
        trained_range=aimed.trained_range,
    )


def _refit(
    prepared: Prepared, recipe: Recipe, stage: Stage, start: Model | None, version: Version
) -> Version:
    # The later periods of a time split have more ids, and a scale of their own.
    held_out, by_time = version.held_out, version.training.split.by == "time"
    if isinstance(recipe, TrainRecipe):
        fitted = _repeat_epochs(prepared, recipe, stage, start, version.trace["training"])
    else:
        assert start is not None
        algorithm = find(REFINERS, recipe.algorithm)
        factors = initial_factors(prepared, start) if by_time else factors_of(start)
        options = algorithm.resolve(recipe.options)
        refiner = algorithm.load()(prepared, factors, version.training.factors, recipe, options)
        fitted = refiner.replay(version.trace["refinements"][-1], stage.report)
    learns_prior = held_out.rows.learned_prior is not None
    fitted = _finished(prepared, fitted, learns_prior, held_out if by_time else None)
    # No entries are held out now, so intervals keep the calibration of the held-out model.
    likelihood = prepared.likelihood.calibrated_as(held_out.likelihood) if by_time else held_out.likelihood
    served = build_model(prepared, fitted, likelihood)
    served = with_levels(served, prepared.executor) if prepared.is_measured else served
    return replace(version, served=served, trained_entries=prepared.training_entries)


def _finished(
    prepared: Prepared, fitted: Fitted, learns_prior: bool, held_out: Model | None = None
) -> Fitted:
    fitted = symmetrised(fitted, prepared.counts[0]) if prepared.symmetric else fitted
    return with_cold_start(prepared, fitted, held_out) if learns_prior else fitted


def _repeat_epochs(
    prepared: Prepared, recipe: TrainRecipe, stage: Stage, model: Model | None, trace: dict[str, Any]
) -> Fitted:
    """Train at the trace's learning rates. An extreme value that was held out before may force lower ones."""
    rates, options = trace["rates"], _options(recipe)
    if model:
        start = _warm_start(prepared, recipe, tuple(trace["bias_penalties"]), model)
    else:
        # A version that took no steps is the mean plus biases, and its factors stay zero.
        spread = options.initial_spread if trace["steps"] else 0.0
        start = _random_start(prepared, recipe, _baseline(prepared, recipe), spread)
    for attempt in range(16):
        trainer = find(TRAINERS, recipe.algorithm).load()(prepared, start, options)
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


def _options(recipe: TrainRecipe) -> Any:
    return find(TRAINERS, recipe.algorithm).resolve(recipe.options)


def _baseline(prepared: Prepared, recipe: TrainRecipe) -> Baseline:
    return fit_baseline(prepared, _options(recipe).bias_regularization)


def _random_start(prepared: Prepared, recipe: TrainRecipe, baseline: Baseline, spread: float) -> Start:
    factors = small_start(prepared, baseline, recipe.factors, spread, recipe.seed)
    return Start(factors, float(recipe.regularization), baseline.penalties, recipe.seed)


def _warm_start(
    prepared: Prepared, recipe: TrainRecipe, penalties: tuple[float, float], model: Model
) -> Start:
    factors = initial_factors(prepared, model)
    if factors.size > recipe.factors:
        factors = principal(factors, prepared.counts, recipe.factors)
    # A factor that is exactly zero on both sides could never grow.
    noise = random_vectors(prepared, factors.size, _options(recipe).initial_spread / 10, recipe.seed)
    p, q = (np.where(old == 0, new, old) for old, new in zip(factors.vectors, noise, strict=True))
    return Start(Factors((p, q), factors.biases), float(recipe.regularization), penalties, recipe.seed)


def _as_served(prepared: Prepared, parent: Version) -> Prepared:
    """Set the entries up to score a refinement's parent by the estimates that it serves."""
    metric = parent.metric if parent.held_out.likelihood.transform else None
    return measuring(prepared, metric) if metric or prepared.likelihood.transform else prepared


def _trained_version(
    prepared: Prepared,
    recipe: TrainRecipe,
    baseline: Baseline,
    fitted: Fitted,
    warm_rate: float,
    steps: int,
    began: float,
) -> Version:
    model = build_model(prepared, fitted)
    metrics = prepared.measure(fitted.factors, model.likelihood.curve)
    baseline_metrics = prepared.plain_baseline or prepared.measure_baseline(baseline)
    trace = fitted.trace | {"entries": prepared.training_entries, "warm_rate": warm_rate, "steps": steps}
    if recipe.transform == "by_skew" and (transform := model.likelihood.transform):
        powers = Counter(transform.power[: len(prepared.ids[1])].tolist())
        trace["powers"] = {f"{power:g}": count for power, count in sorted(powers.items())}
    return Version(
        held_out=model,
        served=model,
        training=replace(recipe, refine=None, ranking=None),
        refinements=(),
        metrics=metrics,
        baseline=baseline_metrics,
        trace={"training": trace | {"seconds": time.perf_counter() - began}, "refinements": []},
        forced=prepared.forced,
        trained_entries=prepared.training_entries,
        trained_range=prepared.trained_range,
    )
