"""Putting the entries on the scale that a recipe's transform and metric need."""

from dataclasses import replace

import numpy as np

from core.executor.protocol import Executor
from core.learning.baseline import fit_baseline
from core.learning.prepared import NO_HASHES, Prepared, divide, standardised
from core.learning.scaling import transformed_likelihood
from core.learning.transformed import JUDGED, Transformed
from core.likelihood import ColumnMoments, Likelihood
from core.metrics import check_values, find_metric
from core.model import Model
from core.recipe import TrainRecipe
from core.split import Data
from core.version import Metrics


def prepare(
    executor: Executor,
    data: Data,
    recipe: TrainRecipe,
    forced: np.ndarray = NO_HASHES,
    likelihood: Likelihood | None = None,
    like: Model | None = None,
) -> Prepared:
    """Load and divide the data. `forced` and `scale` come from the version that the work builds on.

    An update fits its scale afresh, but keeps the transform of the model that it is `like`.
    """
    prepared = standardised(executor, data, recipe, forced, likelihood)
    if recipe.refine:
        # Refuse a metric now, and not after training.
        aiming_at(prepared, recipe.refine.metric)
    if likelihood:
        return Transformed.of(prepared, likelihood) if likelihood.transform else prepared
    if recipe.transform == "none":
        return prepared
    prepared = replace(prepared, plain_baseline=plain_baseline(prepared))
    # Standardised values have lost the digits that a logarithm needs, so the entries are read again.
    moments = ColumnMoments(*divide(executor, data, recipe, forced)[2].T)
    likelihood = transformed_likelihood(
        executor, prepared.likelihood, moments, recipe.transform, prepared.ids[1], like
    )
    executor.standardise(likelihood)
    return Transformed.of(prepared, likelihood)


def aiming_at(prepared: Prepared, metric: str) -> Prepared:
    """The same entries, with estimates that suit the metric, which must be defined on them."""
    if not find_metric(metric).positive_only:
        return measuring(prepared, metric) if prepared.likelihood.transform else prepared
    check_values(metric, prepared.likelihood.low.min(), "the matrix")
    if prepared.validation_entries:
        _, columns, targets = prepared.executor.sample(
            "validation", -(-prepared.validation_entries // JUDGED)
        )
        # A validation matrix of the user's own may have other values too, which do not count.
        if not prepared.likelihood.is_positive(targets, columns).any():
            check_values(metric, min(prepared.likelihood.values_of(targets, columns).min(), 0), "validation")
    return measuring(prepared, metric)


def measuring(prepared: Prepared, metric: str | None) -> Transformed:
    """The same entries, able to give every metric. Estimates are corrected for the given one, if any."""
    return Transformed.of(prepared, prepared.likelihood.as_transformed(), metric)


def plain_baseline(prepared: Prepared) -> Metrics:
    """Every figure of the mean plus biases, the relative error too, from entries with no transform."""
    return measuring(prepared, None).measure(fit_baseline(prepared).factors)
