"""Putting the entries on the scale that a recipe's transform and metric need."""

from dataclasses import replace

import numpy as np

from core.errors import EngineError
from core.executor.protocol import Executor
from core.learning.baseline import fit_baseline
from core.learning.prepared import NO_HASHES, Prepared, divide, standardised
from core.learning.scaling import as_transformed, transformed_scale
from core.learning.transformed import Transformed
from core.model import Model
from core.objectives.metrics import find_metric
from core.objectives.scale import ColumnMoments, Scale
from core.recipe import TrainRecipe
from core.split import Data
from core.version import Metrics


def prepare(
    executor: Executor,
    data: Data,
    recipe: TrainRecipe,
    forced: np.ndarray = NO_HASHES,
    scale: Scale | None = None,
    like: Model | None = None,
) -> Prepared:
    """Load and divide the data. `forced` and `scale` come from the version that the work builds on.

    An update fits its scale afresh, but keeps the transform of the model that it is `like`.
    """
    prepared = standardised(executor, data, recipe, forced, scale)
    if recipe.refine:
        # Refuse a metric now, and not after training.
        aiming_at(prepared, recipe.refine.metric)
    if scale:
        return Transformed.of(prepared, scale) if scale.transform else prepared
    if recipe.transform == "none":
        return prepared
    prepared = replace(prepared, plain_baseline=plain_baseline(prepared))
    # Standardised values have lost the digits that a logarithm needs, so the entries are read again.
    moments = ColumnMoments(*divide(executor, data, recipe, forced)[2].T)
    scale = transformed_scale(executor, prepared.scale, moments, recipe.transform, prepared.ids[1], like)
    executor.standardise(scale)
    return Transformed.of(prepared, scale)


def aiming_at(prepared: Prepared, metric: str) -> Prepared:
    """The same entries, with estimates that suit the metric, which must be defined on them."""
    if not find_metric(metric).positive_only:
        return measuring(prepared, metric) if prepared.scale.transform else prepared
    aimed = measuring(prepared, metric)
    _, columns, targets = aimed.judged
    if (lowest := prepared.trained_range[0].min()) < 0:
        problem = f"the training values go down to {lowest:g}"
    elif not aimed.scale.least(0):
        problem = "every training value is 0"
    elif not aimed.scale.is_positive(targets, columns).any():
        problem = "no validation value is above 0"
    else:
        return aimed
    raise EngineError(
        "needs_positive_values", f"The metric {metric} is for positive values, but {problem}. Use mae."
    )


def measuring(prepared: Prepared, metric: str | None) -> Transformed:
    """The same entries, able to give every metric. With no transform, they get one of power 1."""
    scale, lowest = prepared.scale, prepared.trained_range[0].min()
    if not scale.transform:
        scale = as_transformed(prepared.executor, scale, len(prepared.ids[1]), lowest)
    return Transformed.of(prepared, scale, metric)


def plain_baseline(prepared: Prepared) -> Metrics:
    """Every figure of the mean plus biases, the relative error too, from entries with no transform."""
    return measuring(prepared, None).measure(fit_baseline(prepared).factors)
