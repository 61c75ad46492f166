"""The learned prior: what it gains, what it never reads, and what it says of ids that it never saw."""

import numpy as np
import pytest

from core.algorithms import REFINERS
from core.errors import EngineError
from core.pipeline import refine, train
from core.queries.scorers import FactorScorer, Query
from core.recipe import RefineRecipe, Split, TrainRecipe
from core.split import Data
from core.update import update
from core.version import pack, stored_recipe, unpack
from tests.support.engine import choosers, errors_on, fit, matrix_of, planted

ENTRIES = choosers()
ODD, EVEN = ([f"{kind}{k}" for k in range(4)] for kind in ("odd", "even"))


@pytest.fixture(scope="module")
def data():
    return Data(matrix_of(ENTRIES))


@pytest.fixture(scope="module")
def parent(data):
    return fit(data.source, factors=4)


@pytest.fixture(scope="module")
def learned(data, parent):
    return refine(data, parent, RefineRecipe()).versions[-1]


def miss(version):
    """How far its estimates are from the rows' true levels, in the columns that any row may have."""
    cells = [[f"r{row}", f"c{column}", row % 2] for row in range(400) for column in range(20)]
    return np.sqrt(np.mean(errors_on(version.served, cells) ** 2))


@pytest.mark.parametrize("name", REFINERS)
def test_every_refiner_learns_from_which_entries_an_id_has(name, data, parent):
    plain, own = (
        refine(data, parent, RefineRecipe(name, prior=prior)).versions or [parent]
        for prior in ("plain", "learned")
    )
    assert miss(own[-1]) < 0.7 * miss(plain[-1])


def test_auto_stores_its_choice_and_an_update_keeps_it(data, learned):
    later = Data(matrix_of([*ENTRIES, *(["new", column, 0.5] for column in ODD)]))
    updated = update(later, learned, True).versions[-1]
    assert learned.refinements[-1].prior == "learned"
    assert folded_level(updated.served, ODD) > folded_level(updated.served, EVEN) + 0.3
    assert miss(updated) < 1.25 * miss(learned)


def test_a_given_penalty_means_the_plain_prior_and_so_does_a_recipe_stored_without_one():
    recipe = RefineRecipe("als", options={"constant_penalty": 0.5})
    version = fit(planted(), factors=6, regularization=0.13, refine=recipe)
    assert version.refinements[-1].prior == stored_recipe(RefineRecipe, {"algorithm": "als"}).prior == "plain"
    assert "centres" not in pack(version)[0]["parts"]


@pytest.mark.parametrize("name", ["a2bas", "bayes"])
def test_which_pairs_are_in_the_test_part_changes_nothing(name):
    recipe = TrainRecipe(factors=4, split=Split(test=0), refine=RefineRecipe(name, max_rounds=5))
    given = matrix_of(ENTRIES)
    taken = {(row, column) for row, column, _ in ENTRIES}
    tests = [[e for e in choosers(seed=seed) if tuple(e[:2]) not in taken] for seed in (1, 2)]
    first, second = (train(Data(given, test=matrix_of(test)), recipe).versions[-1] for test in tests)
    assert first.refinements[-1].prior == "learned" and first.metrics["test"] != second.metrics["test"]
    np.testing.assert_array_equal(first.served.rows.biases, second.served.rows.biases)


def folded_level(model, columns):
    """Of a new row that has, in these columns, the values that are usual there."""
    others = model.columns.ids.lookup(columns)
    scorer = FactorScorer(
        model, Query.from_entries("row", others, np.full(len(others), columns == ODD, float))
    )
    return scorer.estimates(model.columns.ids.lookup([f"c{k}" for k in range(20)])).mean()


def test_fold_in_tells_rows_apart_by_their_columns(learned):
    assert folded_level(learned.served, ODD) > folded_level(learned.served, EVEN) + 0.3


def test_centres_survive_storing_and_damaged_ones_are_refused(learned):
    manifest, arrays = pack(learned)
    assert "centres" in manifest["parts"]
    assert folded_level(unpack(manifest, arrays).served, ODD) == folded_level(learned.served, ODD)
    name = "served/rows/centres/pattern"
    with pytest.raises(EngineError, match="centres"):
        unpack(manifest, arrays | {name: arrays[name][:-1]})


@pytest.mark.parametrize(("rare_columns", "guess"), [(40, 3.5), (800, 3.0)])
def test_an_unknown_column_is_between_rare_and_average_unless_many_are_rare(rare_columns, guess):
    random = np.random.default_rng(0)
    common = [[f"r{r}", f"c{c}", 4 + random.normal(0, 0.5)] for r in range(200) for c in range(30)]
    rare = [[f"r{c % 200}", f"rare{c}", 3 + random.normal(0, 0.5)] for c in range(rare_columns)]
    recipe = RefineRecipe(prior="learned")
    model = fit(matrix_of(common + rare), True, factors=4, regularization=0.002, refine=recipe).served
    unknown = [[f"r{r}", "unknown", guess] for r in range(200)]
    assert abs(errors_on(model, unknown).mean()) < 0.15
