"""Resolving `scale: "auto"` and `transform: "auto"`.

A sample of the values settles most matrices, such as plain ratings, at no cost. Where the columns may be in
different units, or the values are skewed, short trials on validation decide.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from core.entries import Entries, concatenate, take
from core.executor.protocol import Executor
from core.ids import SHARDS
from core.kernels.arguments import TRAINING
from core.learning.fitting import fit
from core.learning.loop import Stage
from core.learning.prepared import aiming_at, prepare
from core.learning.reindexing import factors_of
from core.likelihood import fit_powers, fit_shifts
from core.metrics import TRAINING_METRIC, find_metric
from core.recipe import RefineRecipe, TrainRecipe, TransformChoice
from core.split import Data, Splitter

# The transforms to try, mildest first.
LADDER: tuple[TransformChoice, ...] = ("none", 0.5, 0.25, "log")
# About this many entries are sampled. Values are skewed if the share `SKEWED` of them are in skewed columns.
SAMPLE, SKEWED = 50_000, 0.02
# Units may differ if a column of `COLUMN_ENTRIES` has values that are `SMALLER` times as small as another's,
# and a column spreads `NARROWER` times as narrowly as all values do.
SMALLER, NARROWER, COLUMN_ENTRIES = 2, 3, 5
# They do if nearly all of one column is `DWARFS` times nearly all of another, and both have `SURE_ENTRIES`.
DWARFS, SURE_ENTRIES = 10, 25
# A trial searches no λ, and has no more factors than this.
REGULARIZATION, FACTORS = 0.03, 20
# The share that a stronger transform must gain, and scales by column, which know nothing of a new column.
WORTHWHILE, COLUMN_WORTHWHILE = 2e-3, 0.03
# Being nearer on single entries counts with this weight.
ENTRY_WEIGHT = 0.25


def screened(data: Data, recipe: TrainRecipe) -> TrainRecipe:
    """Resolve the scale and the transform where they need no trial."""
    if "auto" not in (recipe.scale, recipe.transform):
        return recipe
    sample = _sample(data, recipe)
    if recipe.scale == "auto":
        if data.table and not np.isin(sample.values, (0, 1)).all():
            recipe = replace(recipe, scale="column")
        elif not _units_may_differ(sample):
            recipe = replace(recipe, scale="global")
        elif _units_differ(sample):
            recipe = replace(recipe, scale="column")
    if recipe.transform == "auto" and recipe.scale != "auto" and len(_transforms(sample, recipe)) == 1:
        recipe = replace(recipe, transform="none")
    return recipe


def with_trial_choices(executor: Executor, parts: Data, recipe: TrainRecipe, stage: Stage) -> TrainRecipe:
    """Try each scale that is left with its best transform. The entries must be prepared afresh afterwards."""
    sample, bests = _sample(parts, recipe), []
    scales: list[Any] = ["global", "column"] if recipe.scale == "auto" else [recipe.scale]
    stage = replace(stage, name="scale" if recipe.scale == "auto" else "transform")
    for scale, own in zip(scales, stage.divided(len(scales)), strict=True):
        scaled = replace(recipe, scale=scale)
        transforms: list[Any] = (
            _transforms(sample, scaled) if recipe.transform == "auto" else [recipe.transform]
        )
        if (best := _best_transform(executor, parts, scaled, transforms, own)) is None:
            # With nothing to validate on, a scale for each column does the less harm if it is the wrong one.
            return replace(recipe, scale=scales[-1], transform=transforms[0])
        bests.append(best)
    return bests[-1].recipe if bests[-1].beats(bests[0], COLUMN_WORTHWHILE) else bests[0].recipe


def _sample(data: Data, recipe: TrainRecipe) -> Entries:
    """Read the training entries of some diagonals of blocks, each of which has a share of every column."""
    source = data.source
    splitter = Splitter.of(data, recipe.split)
    wanted = max(SAMPLE, 2 * COLUMN_ENTRIES * len(source.columns))
    diagonals = range(min(SHARDS, -(-SHARDS * wanted // max(source.entry_count, 1))))
    blocks = (splitter.read((j + d) % SHARDS, j) for d in diagonals for j in range(SHARDS))
    sample = concatenate([take(block, parts == TRAINING) for block, parts in blocks])
    return take(sample, slice(None, None, max(1, len(sample.values) // wanted)))


def _units_may_differ(sample: Entries) -> bool:
    _, columns, values = sample
    if len(distinct := np.unique(values)) < 2:
        return False
    counts, origin = np.bincount(columns), values.mean(dtype=np.float64)
    if not (judged := counts >= COLUMN_ENTRIES).any():
        return False
    means, squares = (np.bincount(columns, (values - origin) ** n)[judged] / counts[judged] for n in (1, 2))
    # A film that everyone gave five stars has no spread, so no column's counts as less than a step.
    spreads = np.sqrt(np.maximum(squares - means**2, 0)) + np.diff(distinct).min()
    small, large = np.quantile(np.hypot(means + origin, spreads), [0.02, 0.98])
    return bool(
        large > SMALLER * small and values.std(dtype=np.float64) > NARROWER * np.quantile(spreads, 0.02)
    )


def _units_differ(sample: Entries) -> bool:
    """A trial can miss this, since a few columns in small units add next to nothing to a loss."""
    sizes = np.abs(sample.values)[np.lexsort((np.abs(sample.values), sample.columns))]
    counts = np.bincount(sample.columns)
    starts, counts = (np.cumsum(counts) - counts)[counts >= SURE_ENTRIES], counts[counts >= SURE_ENTRIES]
    lows, highs = sizes[starts + counts // 20], sizes[starts + counts - 1 - counts // 20]
    if not highs.any():
        return False
    # Among many columns a few are always odd.
    small, large = (
        np.quantile(highs[highs > 0], 0.05, method="lower"),
        np.quantile(lows, 0.95, method="higher"),
    )
    return bool(large > DWARFS * small)


def _transforms(sample: Entries, recipe: TrainRecipe) -> list[TransformChoice]:
    """List the transforms in the order to try them. Values that are not skewed have only one."""
    _, columns, values = sample
    if len(np.unique(values)) <= 2:
        return ["none"]
    groups = columns * (recipe.scale == "column")
    powers = fit_powers(values, groups, fit_shifts(values, groups, groups.max() + 1))[groups]
    if (powers < 1).mean() < SKEWED and not _is_relative(recipe):
        return ["none"]
    ladder = LADDER[::-1] if _is_relative(recipe) else LADDER
    return [*ladder, "by_skew"] if np.ptp(powers) else [*ladder]


def _is_relative(recipe: TrainRecipe) -> bool:
    return bool(recipe.refine and find_metric(recipe.refine.metric).positive_only)


class _Trial(NamedTuple):
    """The loss of a short job, and its absolute error on each of a sample of validation entries."""

    recipe: TrainRecipe
    loss: float
    errors: np.ndarray

    def beats(self, other: "_Trial", margin: float) -> bool:
        """Compare by the loss, and also entry by entry.

        A few large values, or the columns with the largest unit, decide a loss. Here every entry has a say.
        """
        nearer = np.mean((other.errors - self.errors) / (other.errors + self.errors + 1e-300))
        return bool(self.loss < other.loss * np.exp(ENTRY_WEIGHT * nearer - margin))


def _best_transform(
    executor: Executor, parts: Data, recipe: TrainRecipe, transforms: list[TransformChoice], stage: Stage
) -> _Trial | None:
    """Climb the ladder for as long as it gains. Return None if too few entries can validate a trial."""
    best, has_passed = None, False
    for number, choice in enumerate(transforms, 1):
        if has_passed and choice in LADDER:
            continue
        if (trial := _try(executor, parts, replace(recipe, transform=choice), stage.quiet())) is None:
            return None
        stage.report(number, number / len(transforms), scale=recipe.scale, transform=choice, loss=trial.loss)
        if best is None or trial.beats(best, WORTHWHILE):
            best = trial
        else:
            has_passed = True
    return best


def _try(executor: Executor, parts: Data, given: TrainRecipe, stage: Stage) -> _Trial | None:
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
    prepared = prepare(executor, parts, recipe)
    if not prepared.validated:
        return None
    version = fit(prepared, recipe, stage)
    if recipe.refine:
        version = fit(prepared, recipe.refine, stage, start=version)
    model = version.judged
    rows, columns, targets = prepared.sample(SAMPLE)
    rows, columns = (
        np.where(own < len(ids), own, -1) for own, ids in zip((rows, columns), prepared.ids, strict=True)
    )
    errors = np.abs(model.predict(rows, columns) - prepared.likelihood.values_of(targets, columns))
    measured = aiming_at(prepared, metric).measure(factors_of(model), model.likelihood.curve)
    return _Trial(given, measured["validation"][metric], errors)
