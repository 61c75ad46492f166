"""What every trainer and every refiner must do. A new row in the table of algorithms is tested here."""

from dataclasses import replace

import numpy as np
import pytest

from core.algorithms import REFINERS, TRAINERS
from core.errors import Cancelled, Diverged, EngineError
from core.executor import local, protocol
from core.executor.local import LocalExecutor
from core.executor.protocol import COLUMNS, ROWS
from core.pipeline import refine, train
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data
from tests.support.engine import NOISE, assert_identical, fit, planted, rebuilt

RECIPES = {name: TrainRecipe(name, 6, 0.01, max_epochs=5) for name in TRAINERS} | {
    name: TrainRecipe("plfa", 6, 0.05, 25, refine=RefineRecipe(name, max_rounds=2)) for name in REFINERS
}


@pytest.fixture(scope="module")
def small():
    return planted()


@pytest.fixture(scope="module")
def large():
    """Large enough for the executor to use its threads."""
    return planted(600, 400, 55_000)


@pytest.fixture(scope="module")
def rough(small):
    """Trained with far too large a λ."""
    return fit(small, factors=6, regularization=0.13)


@pytest.mark.parametrize("name", RECIPES)
def test_a_seed_gives_one_result_at_any_thread_count_and_in_any_order(name, large):
    def outcome(matrix, threads, recipe=RECIPES[name]):
        return train(Data(matrix), recipe, True, Run(threads=threads)).versions[-1]

    first = outcome(large, 1)
    assert first.algorithm == name
    assert_identical(first, outcome(large, 2))
    assert_identical(
        first, outcome(rebuilt(large, np.random.default_rng(0).permutation(large.entry_count)), 3)
    )
    other = outcome(large, 2, replace(RECIPES[name], seed=1))
    assert not np.array_equal(first.served.rows.factors, other.served.rows.factors)


@pytest.mark.parametrize("name", RECIPES)
def test_cancelling_stops_at_the_next_step(name, small):
    seen = []
    run = Run(1, lambda p: seen.append(p.step) if p.stage == name else None, lambda: bool(seen))
    with pytest.raises(Cancelled):
        train(Data(small), RECIPES[name], run=run)
    assert seen == [1]


@pytest.mark.parametrize("name", TRAINERS)
def test_a_trainer_recovers_a_planted_matrix(name, small):
    version = fit(small, algorithm=name, factors=6)
    assert 0.95 * NOISE < version.metrics["test"]["rmse"] < 1.2 * NOISE
    assert version.baseline["test"]["rmse"] > 2.5 * NOISE


@pytest.mark.parametrize("metric", ["rmse", "mae"])
@pytest.mark.parametrize("name", REFINERS)
def test_a_refiner_recovers_a_planted_matrix_from_a_rough_start(name, metric, small, rough):
    (version,) = refine(Data(small), rough, RefineRecipe(name, metric, max_rounds=25)).versions
    assert rough.metrics["test"]["rmse"] > 1.3 * NOISE
    assert 0.95 * NOISE < version.metrics["test"]["rmse"] < 1.15 * NOISE


@pytest.mark.parametrize("name", REFINERS)
def test_a_refiner_never_makes_validation_worse(name, small, rough):
    version, refusals = rough, 0
    for seed in range(6):
        outcome = refine(
            Data(small), version, RefineRecipe(name, seed=seed, max_rounds=40 if seed == 0 else 1)
        )
        assert outcome.improved_on_parent == bool(outcome.versions)
        refusals += not outcome.versions
        for refined in outcome.versions:
            assert refined.metrics["validation"]["rmse"] < version.metrics["validation"]["rmse"]
            version = refined
    assert version is not rough and refusals


@pytest.mark.parametrize("name", [name for name in TRAINERS if name != "plfa"])
def test_a_learning_rate_of_1000_fails_and_is_named(name, small):
    with pytest.raises(Diverged, match="learning_rate 1000"):
        fit(small, algorithm=name, options={"learning_rate": 1000})


def test_a_swarm_held_at_a_rate_of_1000_fails_and_is_named(small):
    with pytest.raises(Diverged, match="min_learning_rate 1000"):
        fit(small, options={"min_learning_rate": 1000, "max_learning_rate": 1000})


def test_a_misspelt_algorithm_or_option_is_refused_before_any_work(small):
    with pytest.raises(EngineError, match="no algorithm 'a2bass'"):
        fit(small, refine=RefineRecipe("a2bass"))
    with pytest.raises(EngineError, match="no option 'antena_length'"):
        fit(small, refine=RefineRecipe(options={"antena_length": 1}))


def test_a_given_penalty_is_used_and_stored(small, rough):
    recipe = RefineRecipe("als", options={"constant_penalty": 0.5, "entry_penalty": 0.01})
    prior = refine(Data(small), rough, recipe).versions[0].served.rows.prior
    np.testing.assert_allclose(prior, np.tile([[0], [0.5], [0.01]], 7), rtol=1e-6)


@pytest.mark.release
def test_256_subshards_give_one_result_on_any_number_of_threads_and_learn_as_well(large, monkeypatch):
    refinement = RefineRecipe(max_rounds=1, prior="learned")
    recipe = TrainRecipe(factors=4, regularization=0.02, max_epochs=20, refine=refinement)
    coarse = train(Data(large), recipe).versions[-1]
    monkeypatch.setattr(protocol, "LEAST_IN_SUBSHARD", 1)
    assert protocol.Subshards.of(large).count == 256
    one, many = (train(Data(large), recipe, True, Run(threads)).versions[-1] for threads in (1, 256))
    assert_identical(one, many)
    assert one.metrics["test"]["rmse"] < 1.05 * coarse.metrics["test"]["rmse"]


def test_rows_that_are_grouped_for_each_pass_give_the_same_result(small, monkeypatch):
    def outcome(executor):
        return train(Data(small), RECIPES["bayes"], True, Run(1, executor=executor)).versions[-1]

    kept = outcome(keeping := LocalExecutor(1))
    monkeypatch.setattr(local, "MOST_KEPT_BY_ROW", small.entry_count - 1)
    assert_identical(kept, outcome(sparing := LocalExecutor(1)))
    assert [{side for side, _ in own.grouped} for own in (keeping, sparing)] == [{ROWS, COLUMNS}, {COLUMNS}]
