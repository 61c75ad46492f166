"""Which values a job leaves out, and which it learns from."""

import numpy as np
import pytest

from core.matrix import Matrix
from core.pipeline import train
from core.recipe import TrainRecipe
from core.split import Data


def left_out(values, width=100, **recipe):
    places = np.arange(len(values))
    matrix = Matrix.from_triples(places // width, places % width, np.asarray(values, float))
    return train(Data(matrix), TrainRecipe(factors=1, regularization=0.1, max_epochs=1, **recipe)).left_out


def ratings(count=2600):
    return np.random.default_rng(0).integers(1, 6, count).tolist()


@pytest.mark.parametrize(
    "wild",
    [
        [45],
        [-50],
        [1e6, -1e6],
        [3e38],
        [9999] * 20,
        [1e3, 1e6, 1e12],
        range(1_500_000_000, 1_700_000_000, 10**7),
    ],
)
def test_a_few_values_beyond_a_gap_are_left_out(wild):
    found = left_out([*wild, *ratings()])
    assert found["count"] == len(wild)
    assert abs(found["entries"][0][2]) == pytest.approx(max(map(abs, wild)))


REAL = {
    "ratings that crowd at the bottom": lambda draw: np.minimum(draw.zipf(2, 2600), 10),
    "waiting times": lambda draw: draw.exponential(1, 2600),
    "response times": lambda draw: draw.lognormal(0, 2, 2600),
    "play counts": lambda draw: draw.zipf(1.8, 2600),
    "gains and losses": lambda draw: draw.standard_t(1.5, 2600),
    "rare ones": lambda draw: draw.random(2600) < 0.005,
    "rare claims": lambda draw: (draw.random(2600) < 0.01) * draw.lognormal(8, 1, 2600),
    "a scale with a gap": lambda draw: [0, 7, 8, 9, 10] * 50,
    "a column in another unit": lambda draw: (draw.uniform(1, 5, (30, 100)) * ([1] * 99 + [1e4])).ravel(),
    "a handful": lambda draw: [1, 2, 3, 500],
}


@pytest.mark.parametrize("scale", ["global", "column"])
@pytest.mark.parametrize("data", REAL)
def test_real_tails_are_learned_from(data, scale):
    assert left_out(REAL[data](np.random.default_rng(1)), scale=scale)["count"] == 0


def test_a_wild_value_is_found_at_the_end_of_a_heavy_tail():
    assert left_out([1e12, *np.random.default_rng(1).lognormal(0, 1, 2600)])["count"] == 1


def test_a_column_with_a_scale_of_its_own_is_judged_by_itself():
    people = np.random.default_rng(0).normal([1.7, 50_000, 9], [0.1, 9000, 0.5], (200, 3))
    people[:, 2] = people[:, 2].round().clip(9, 10)
    people[7, 0], people[8, 2] = 170, 0
    assert left_out(people.ravel(), 3, scale="column") == {"count": 1, "entries": [("7", "0", 170)]}


def test_outliers_are_kept_when_the_recipe_says_so():
    assert left_out([1000, *ratings()], outliers="keep")["count"] == 0
