"""Short trials on validation, which resolve `preset: "best"` and `transform: "auto"`."""

import math
from dataclasses import asdict, replace

import numpy as np

from core.algorithms import REFINERS
from core.data.layout import padded_width
from core.executor.protocol import Executor
from core.learning.fitting import fit
from core.learning.loop import Stage
from core.learning.memory import PRESET_FACTORS, widest_factors
from core.learning.prepared import Prepared, aiming_at, divide, prepare
from core.learning.reindexing import factors_of
from core.likelihood import fit_powers, fit_shifts
from core.metrics import TRAINING_METRIC, Score, find_metric
from core.model import Model
from core.options import BayesOptions
from core.recipe import RefineRecipe, TrainRecipe, TransformChoice
from core.split import MIN_VALIDATION, Data
from core.version import Version

# The transforms to try, mildest first.
LADDER: tuple[TransformChoice, ...] = ("none", 0.5, 0.25, "log")
# Skewness is measured on `SAMPLE` entries, of which the share `SKEWED` must be in skewed columns.
SAMPLE, SKEWED = 200_000, 0.02
# A trial searches no λ, and has no more factors than this.
REGULARIZATION, FACTORS = 0.03, 20
# A later trial must gain this share, as a transform's correction is fitted to the entries that judge it.
WORTHWHILE = 2e-3


def with_chosen_transform(executor: Executor, data: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """Resolve `transform: "auto"`. The executor's entries must be prepared afresh afterwards."""
    if recipe.transform != "auto":
        return recipe
    metric = (recipe.refine or RefineRecipe()).metric
    candidates = _candidates(executor, data, recipe, metric)
    if len(candidates) == 1:
        return replace(recipe, transform=candidates[0])
    best, least, passed = candidates[0], math.inf, False
    for number, choice in enumerate(candidates, 1):
        if passed and choice in LADDER:
            continue
        loss = short_job(executor, data, replace(recipe, transform=choice), stage)[2].loss(metric)
        stage.report(number, number / len(candidates), transform=choice, loss=loss)
        passed = loss > least
        if loss < least * (1 - WORTHWHILE):
            best, least = choice, loss
    return replace(recipe, transform=best)


def _candidates(executor: Executor, data: Data, recipe: TrainRecipe, metric: str) -> list[TransformChoice]:
    """List the transforms in the order to try them. Values that are not skewed need no trial."""
    counts = divide(executor, data, recipe)[1]
    _, columns, values = executor.sample("training", -(-int(counts.sum()) // SAMPLE))
    groups = columns * (recipe.scale == "column")
    powers = fit_powers(values, groups, fit_shifts(values, groups, groups.max() + 1))[groups]
    skewed, relative = (powers < 1).mean() >= SKEWED, find_metric(metric).positive_only
    if not skewed and not relative:
        return ["none"]
    if executor.count("validation") < MIN_VALIDATION:
        return ["log" if relative else "by_skew"]
    ladder = LADDER[::-1] if relative else LADDER
    return [*ladder, "by_skew"] if np.ptp(powers) else [*ladder]


def short_job(
    executor: Executor, data: Data, given: TrainRecipe, stage: Stage
) -> tuple[Prepared, Model, Score]:
    """Fit a small model with the recipe's scale and transform, and score it for the recipe's metric."""
    metric = (given.refine or RefineRecipe()).metric
    recipe = TrainRecipe(
        factors=min(given.factors, FACTORS),
        regularization=REGULARIZATION,
        scale=given.scale,
        transform=given.transform,
        split=given.split,
        seed=given.seed,
        refine=None if metric == TRAINING_METRIC else RefineRecipe(metric=metric, prior="plain"),
    )
    prepared = prepare(executor, data, recipe)
    version = fit(prepared, recipe, stage.quiet())
    if recipe.refine:
        version = fit(prepared, recipe.refine, stage.quiet(), start=version)
    factors = factors_of(model := version.held_out)
    return prepared, model, aiming_at(prepared, metric).judge(prepared.hold(factors), factors.size)


# The budget of the served Gibbs chain, as entries times lanes times sweeps, and its fewest and most sweeps.
WORK, SWEEPS = 2.5e10, (64, 800)
# A trial's chain has this share of those sweeps, and a chain at most so many rounds.
TRIAL_SHARE, MOST_ROUNDS = 0.1, 50
# A column needs this many validation entries for its own error to count, and the power that it counts with.
COLUMN_ENTRIES, COLUMN_WEIGHT = 10, 0.1
# Bayes keeps the best of several chains and rounds. On n entries, that flatters it by this share over √n.
LUCK = 0.3


def with_choices(executor: Executor, data: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """Resolve all that the recipe leaves open. The executor's entries must be prepared afresh afterwards."""
    if not recipe.preset:
        return with_chosen_transform(executor, data, recipe, replace(stage, name="transform"))
    stage = replace(stage, name="preset")
    choose, edges = recipe.preset.choose, np.linspace(stage.start, stage.end, 11).tolist()
    scale, transform, rest = (
        replace(stage, start=edges[a], end=edges[b]) for a, b in ((0, 1), (1, 3), (3, 10))
    )
    widest = widest_factors(len(data.source.rows), len(data.source.columns), recipe.preset.most_factors)
    recipe = replace(recipe, preset=None)
    if "refiner" in choose:
        recipe = replace(
            recipe, refine=replace(recipe.refine or RefineRecipe(), algorithm="bayes", options={})
        )
    if "rounds" in choose and recipe.refine:
        recipe = replace(recipe, refine=replace(recipe.refine, max_rounds=None))
    if "factors" in choose:
        recipe = replace(recipe, factors=min(PRESET_FACTORS[0], widest))
    if "scale" in choose:
        recipe = _with_scale(executor, data, recipe, scale)
    if "transform" in choose:
        recipe = replace(recipe, transform="auto")
    recipe = with_chosen_transform(executor, data, recipe, transform)
    trials = _Trials(prepare(executor, data, recipe), rest)
    if trials.prepared.validated and recipe.refine:
        recipe = trials.with_refiner(recipe, "refiner" in choose)
    if trials.prepared.validated and "factors" in choose:
        recipe = trials.with_factors(recipe, widest)
    return _lengthened(trials.prepared, recipe) if "rounds" in choose else recipe


def _with_scale(executor: Executor, data: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """Choose the scale. Each column's own error counts a little, since small units vanish in the total."""
    losses, metric = {}, (recipe.refine or RefineRecipe()).metric
    plain = replace(recipe, transform="none") if recipe.transform == "auto" else recipe
    for number, trial in enumerate((replace(plain, scale="global"), replace(plain, scale="column")), 1):
        prepared, model, score = short_job(executor, data, trial, stage)
        if not prepared.validated:
            return recipe
        rows, columns, targets = executor.sample("validation", -(-prepared.validation_entries // 100_000))
        columns = np.where(columns < len(model.columns.ids), columns, -1)
        estimates = model.predict(np.where(rows < len(model.rows.ids), rows, -1), columns)
        errors = np.abs(estimates - prepared.likelihood.values_of(targets, columns))
        sizes, sums = np.bincount(columns + 1), np.bincount(columns + 1, errors)
        own = sums[sizes >= COLUMN_ENTRIES] / sizes[sizes >= COLUMN_ENTRIES] + 1e-9 * errors.mean() + 1e-300
        loss = score.errors.figures()[metric]
        losses[trial.scale] = loss * np.exp(COLUMN_WEIGHT * np.log(own).sum() / max(len(own), 1))
        stage.report(number, number / 2, scale=trial.scale, loss=loss)
    return replace(
        recipe, scale="column" if losses["column"] < losses["global"] * (1 - WORTHWHILE) else "global"
    )


class _Trials:
    """Trials of refiners and numbers of factors, on entries that are prepared once."""

    def __init__(self, prepared: Prepared, stage: Stage) -> None:
        self.prepared, self.stage = prepared, stage
        self.trained: dict[int, Version] = {}
        # The loss of each trial, by its number of factors and its refiner.
        self.losses: dict[tuple[int, str | None], float] = {}

    def with_refiner(self, recipe: TrainRecipe, free: bool) -> TrainRecipe:
        """Choose the prior and, if it is `free`, the refiner.

        Bayes goes on gaining after its short trial, so on many entries it wins a tie.
        """
        assert recipe.refine
        narrow = replace(recipe, factors=min(recipe.factors, PRESET_FACTORS[0]))
        loss, best = self._run(narrow)
        if free:
            rival = replace(narrow, refine=replace(recipe.refine, algorithm="a2bas"))
            luck = LUCK / self.prepared.validation_entries**0.5
            if (other := self._run(rival))[0] < loss * (1 + luck - WORTHWHILE):
                best = other[1]
        return replace(recipe, refine=best)

    def with_factors(self, recipe: TrainRecipe, widest: int) -> TrainRecipe:
        """Choose the number of factors.

        The widest costs too much to try, so it is taken if the step to the middle one gained clearly.
        """
        middle = min(PRESET_FACTORS[1], widest)
        if middle <= recipe.factors:
            return recipe
        key = recipe.factors, recipe.refine.algorithm if recipe.refine else None
        before = self.losses[key] if key in self.losses else self._run(recipe)[0]
        after = self._run(replace(recipe, factors=middle))[0]
        if after >= before * (1 - WORTHWHILE / 4):
            return recipe
        return replace(recipe, factors=widest if after < before * (1 - WORTHWHILE) else middle)

    def _run(self, recipe: TrainRecipe) -> tuple[float, RefineRecipe | None]:
        """Run one trial. Return its validation error, and the refinement with validation's choices."""
        prepared, refine, quiet = self.prepared, recipe.refine, self.stage.quiet()
        if recipe.factors not in self.trained:
            self.trained = {recipe.factors: fit(prepared, recipe, quiet)}
        version = self.trained[recipe.factors]
        if refine:
            algorithm = REFINERS[refine.algorithm]
            most = _sweeps(prepared, PRESET_FACTORS[-1]) * TRIAL_SHARE / BayesOptions.sweeps
            rounds = min(max(round(most), 4), refine.max_rounds or algorithm.max_rounds)
            version = fit(prepared, replace(refine, max_rounds=rounds), quiet, start=version)
            if version.refinements:
                refine = replace(version.refinements[-1], max_rounds=refine.max_rounds)
        figures = version.metrics["validation"]
        loss = figures.get(refine.metric if refine else TRAINING_METRIC, np.inf)
        name = refine.algorithm if refine else None
        self.losses[recipe.factors, name] = loss
        self.stage.report(
            len(self.losses), min(len(self.losses) / 3, 1), factors=recipe.factors, refiner=name, loss=loss
        )
        return loss, refine


def _sweeps(prepared: Prepared, factors: int) -> int:
    return int(np.clip(WORK / prepared.training_entries / padded_width(factors), *SWEEPS))


def _lengthened(prepared: Prepared, recipe: TrainRecipe) -> TrainRecipe:
    """Give Bayes more sweeps, since its average improves long after one round's gain is too small to see."""
    refine, usual = recipe.refine, asdict(BayesOptions())
    if not refine or refine.algorithm != "bayes":
        return recipe
    sweeps = _sweeps(prepared, recipe.factors)
    longer = {
        "sweeps": max(sweeps // MOST_ROUNDS, BayesOptions.sweeps),
        "patience": 2 * BayesOptions.patience,
    }
    options = usual | longer | {name: own for name, own in refine.options.items() if own != usual[name]}
    rounds = max(sweeps // options["sweeps"], 1)
    return replace(recipe, refine=replace(refine, max_rounds=rounds, options=options))


def gains_nothing(version: Version, recipe: TrainRecipe) -> bool:
    """Say whether the version beats the mean plus biases by no more than the best of many would by chance."""
    own, plain = version.metrics["validation"], version.baseline["validation"]
    metric = recipe.refine.metric if recipe.refine and recipe.refine.metric in own else TRAINING_METRIC
    return own[metric] > plain[metric] * (1 - 2 / own["entries"])
