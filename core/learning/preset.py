"""Short trials on validation, which choose the refiner and the number of factors for `preset: "best"`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from core.algorithms import REFINERS
from core.data.layout import padded_width
from core.executor.protocol import Executor
from core.learning.fitting import fit
from core.learning.loop import Stage
from core.learning.memory import PRESET_FACTORS, widest_factors
from core.learning.prepared import Prepared, prepare
from core.metrics import TRAINING_METRIC
from core.options import BayesOptions
from core.recipe import Preset, RefineRecipe, TrainRecipe
from core.split import Data
from core.version import Version

# The budget of the served Gibbs chain, as entries times lanes times sweeps, and its fewest and most sweeps.
WORK, SWEEPS = 2.5e10, (64, 800)
# A trial's chain has this share of those sweeps, and a chain at most so many rounds.
TRIAL_SHARE, MOST_ROUNDS = 0.1, 50
# A later trial must gain this share.
WORTHWHILE = 2e-3
# Bayes keeps the best of several chains and rounds. On n entries, that flatters it by this share over √n.
LUCK = 0.3


def with_preset_start(data: Data, recipe: TrainRecipe) -> TrainRecipe:
    """Set each field that the recipe's preset chooses to where its trials begin."""
    if not recipe.preset:
        return recipe
    choose, refine = recipe.preset.choose, recipe.refine
    if "refiner" in choose:
        refine = replace(refine or RefineRecipe(), algorithm="bayes", options={})
    if "rounds" in choose and refine:
        refine = replace(refine, max_rounds=None)
    factors = min(PRESET_FACTORS[0], _widest(data, recipe.preset))
    starts: dict[str, Any] = {"scale": "auto", "transform": "auto", "factors": factors}
    return replace(recipe, refine=refine, **{name: own for name, own in starts.items() if name in choose})


def with_preset_choices(executor: Executor, parts: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """Run the preset's trials. The executor's entries must be prepared afresh afterwards."""
    assert recipe.preset
    choose, widest = recipe.preset.choose, _widest(parts, recipe.preset)
    recipe = replace(recipe, preset=None)
    trials = _Trials(prepare(executor, parts, recipe), replace(stage, name="preset"))
    if trials.prepared.validated and recipe.refine:
        recipe = trials.with_refiner(recipe, "refiner" in choose)
    if trials.prepared.validated and "factors" in choose:
        recipe = trials.with_factors(recipe, widest)
    return _lengthened(trials.prepared, recipe) if "rounds" in choose else recipe


def _widest(data: Data, preset: Preset) -> int:
    return widest_factors(len(data.source.rows), len(data.source.columns), preset.most_factors)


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
