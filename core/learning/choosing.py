"""`transform: "auto"`: a short job for each likely transform, judged on validation by the job's metric."""

import math
from dataclasses import replace

import numpy as np

from core.executor.protocol import Executor
from core.learning.carrying import factors_of
from core.learning.loop import Stage
from core.learning.prepared import MIN_VALIDATION, NO_HASHES, Prepared, divide
from core.learning.preparing import aiming_at, prepare
from core.learning.stages import refine_stage, train_stage
from core.likelihood import fit_powers, fit_shifts
from core.metrics import TRAINING_METRIC, Score, find_metric
from core.model import Model
from core.recipe import RefineRecipe, TrainRecipe, TransformChoice
from core.split import Data

# Mildest first.
LADDER: tuple[TransformChoice, ...] = ("none", 0.5, 0.25, "log")
# Training entries whose skewness is looked at, and the share of them that must be in skewed columns.
SAMPLE, SKEWED = 200_000, 0.02
# A trial searches no λ, and has no more factors than this.
REGULARIZATION, FACTORS = 0.03, 20
# A later trial must gain this share, as a transform's correction is fitted to the entries that judge it.
WORTHWHILE = 2e-3


def with_chosen_transform(executor: Executor, data: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """The recipe with its "auto" resolved. The executor's entries must be prepared afresh afterwards."""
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
    """In the order to try them. Values that are not skewed need no trial."""
    counts = divide(executor, data, recipe, NO_HASHES)[1]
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
    """On the recipe's scale and transform. The score is of estimates that suit its metric."""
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
    made = train_stage(prepared, recipe, stage.quiet())
    if recipe.refine:
        made = refine_stage(prepared, made.version, recipe.refine, stage.quiet()) or made
    factors = factors_of(model := made.version.held_out)
    return prepared, model, aiming_at(prepared, metric).judge(prepared.hold(factors), factors.size)
