"""`preset: "best"` on matrices whose right recipe is known."""

import numpy as np
import pytest

from core.recipe import Preset, RefineRecipe
from core.synthetic import synthetic_matrix
from tests.support.engine import NOISE, all_entries, fit, latencies, matrix_of, planted, rebuilt

SMALL = planted(100, 60, 3000)


def best(matrix, refit=False, **recipe):
    return fit(matrix, refit, preset=Preset(), **recipe)


def test_it_reaches_the_noise_of_a_planted_matrix_and_stores_a_plain_recipe():
    version = best(SMALL)
    assert version.metrics["test"]["rmse"] < 1.25 * NOISE
    assert (version.training.preset, version.training.scale, version.training.transform) == (
        None,
        "global",
        "none",
    )


def test_it_widens_for_a_matrix_of_high_rank():
    matrix = synthetic_matrix(200, 150, 26_000, 0, rank=32, noise=0.05, skew=0, ratings=False)
    assert fit(matrix, preset=Preset(("factors",), most_factors=40)).training.factors == 40


def test_it_gives_columns_in_different_units_their_own_scales():
    entries = all_entries(SMALL)
    version = best(rebuilt(SMALL, values=entries.values * 10.0 ** (entries.columns % 4)))
    assert version.training.scale == "column"


def test_it_transforms_a_heavy_tail_for_the_metric_that_is_asked_for():
    version = best(matrix_of(latencies(80, 40)), refine=RefineRecipe(metric="relative"))
    assert version.training.transform in ("log", 0.25) and version.metrics["test"]["relative"] < 1.2 * NOISE


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("draw", ["normal", "lognormal"])
def test_on_noise_it_is_no_worse_than_the_mean_plus_biases(draw, seed):
    matrix = planted(300, 100)
    values = getattr(np.random.default_rng(seed), draw)(size=matrix.entry_count)
    version = best(rebuilt(matrix, values=values), True)
    assert version.metrics["validation"]["rmse"] <= version.baseline["validation"]["rmse"]
    assert version.metrics["test"]["rmse"] < 1.002 * version.baseline["test"]["rmse"]


@pytest.mark.parametrize("count", [1, 3, 40])
def test_it_trains_on_too_few_entries_to_choose_by(count):
    model = best(rebuilt(SMALL, slice(count))).served
    assert np.isfinite(model.predict(np.array([0, -1]), np.array([0, 0]))).all()
