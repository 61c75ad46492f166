"""`preset: "best"`: short trials on validation fill in what a recipe leaves open."""

from dataclasses import asdict, replace

import numpy as np

from core.algorithms import REFINERS
from core.data.layout import padded_width
from core.executor.protocol import Executor
from core.learning.choosing import WORTHWHILE, short_job, with_chosen_transform
from core.learning.loop import Stage
from core.learning.memory import PRESET_FACTORS, widest_factors
from core.learning.prepared import Prepared
from core.learning.preparing import prepare
from core.learning.stages import refine_stage, train_stage
from core.metrics import TRAINING_METRIC
from core.options import BayesOptions
from core.recipe import RefineRecipe, TrainRecipe
from core.split import Data
from core.version import Version

# Entries times lanes times sweeps for the chain that is served, and its fewest and most sweeps.
WORK, SWEEPS = 2.5e10, (64, 800)
# A trial's chain has this share of those sweeps, and a chain at most so many rounds.
TRIAL_SHARE, MOST_ROUNDS = 0.1, 50
# A column needs this many validation entries for its own error to count, and the power that it counts with.
COLUMN_ENTRIES, COLUMN_WEIGHT = 10, 0.1
# Bayes is the best of several chains and rounds. On n entries, that flatters it by this share over √n.
LUCK = 0.3


def with_choices(executor: Executor, data: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """The recipe with nothing left open. The executor's entries must be prepared afresh afterwards."""
    if not recipe.preset:
        return with_chosen_transform(executor, data, recipe, stage)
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
    """A column in small units is lost in the whole error, so the columns' own errors count a little too."""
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
    def __init__(self, prepared: Prepared, stage: Stage) -> None:
        self.prepared, self.stage = prepared, stage
        self.trained: dict[int, Version] = {}
        # Of each trial, by its factors and its refiner.
        self.losses: dict[tuple[int, str | None], float] = {}

    def with_refiner(self, recipe: TrainRecipe, free: bool) -> TrainRecipe:
        """Bayes gains more after its trial, so on many entries it wins a tie. The prior is settled too."""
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
        """The widest is too dear to try. It is taken if the step to the middle one gained clearly."""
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
        """The validation error, and the refinement with what its race decided."""
        prepared, refine, quiet = self.prepared, recipe.refine, self.stage.quiet()
        if recipe.factors not in self.trained:
            self.trained = {recipe.factors: train_stage(prepared, recipe, quiet).version}
        version = self.trained[recipe.factors]
        if refine:
            algorithm = REFINERS[refine.algorithm]
            most = _sweeps(prepared, PRESET_FACTORS[-1]) * TRIAL_SHARE / BayesOptions.sweeps
            rounds = min(max(round(most), 4), refine.max_rounds or algorithm.max_rounds)
            if made := refine_stage(prepared, version, replace(refine, max_rounds=rounds), quiet):
                version = made.version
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
    """A chain's average goes on improving long after its gains are too small to tell from one round."""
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
    """Whether it fails to beat the mean plus biases by more than choosing among many would by chance."""
    own, plain = version.metrics["validation"], version.baseline["validation"]
    metric = recipe.refine.metric if recipe.refine and recipe.refine.metric in own else TRAINING_METRIC
    return own[metric] > plain[metric] * (1 - 2 / own["entries"])
