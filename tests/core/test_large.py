"""The shortcuts that a large matrix gets, tried on a small one that is declared large."""

from dataclasses import replace

import numpy as np
import pytest

from core.entries import concatenate
from core.learning import loop, refitting
from core.learning.rankers import stage
from core.learning.refiners import sequential
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix

RATINGS = synthetic_matrix(600, 150, 30_000, skew=0.8)
NEARLY_ALL = Split(0.02, 0.01)


def job(threads=1, **fields):
    seen = []
    recipe = replace(TrainRecipe(ranking=None), **fields)
    return train(Data(RATINGS), recipe, False, Run(threads, seen.append)).versions[-1], seen


@pytest.fixture
def large(monkeypatch):
    return lambda: monkeypatch.setattr(loop, "MANY_ENTRIES", 0)


def test_a_refined_job_searches_no_lambda_and_loses_little(large):
    usual, before = job(refine=RefineRecipe(prior="learned"))
    large()
    quick, after = job(refine=RefineRecipe(prior="learned"))
    assert "regularization" in {step.stage for step in before} - {step.stage for step in after}
    assert 0 < sum(step.stage == "a2bas" for step in after) < sum(step.stage == "a2bas" for step in before)
    assert quick.metrics["test"]["rmse"] < 1.01 * usual.metrics["test"]["rmse"]


def test_momentum_brings_the_learned_prior_further_in_five_rounds(monkeypatch):
    def error():
        version, _ = job(regularization=0.2, refine=RefineRecipe(prior="learned", max_rounds=5))
        return version.metrics["validation"]["rmse"]

    with_momentum = error()
    monkeypatch.setattr(sequential, "MOMENTUM", 0)
    assert with_momentum < error()


def test_rough_trials_give_a_ranker_of_full_size_that_is_nearly_as_good(large):
    usual, _ = job(ranking=RankingRecipe())
    large()
    rough, again = (job(ranking=RankingRecipe(), threads=threads)[0] for threads in (1, 2))
    assert rough.ranking["factors"] == usual.ranking["factors"]
    assert rough.ranking["test"]["ndcg"] > 0.95 * usual.ranking["test"]["ndcg"]
    assert rough.ranking == again.ranking


def test_closing_steps_learn_the_held_out_entries_and_do_nearly_as_well_as_a_whole_refit(monkeypatch):
    rows, columns, values = concatenate(RATINGS.blocks)
    is_given, texts = np.arange(len(values)) % 5 > 0, (RATINGS.rows.texts(), RATINGS.columns.texts())
    given = Matrix.from_codes(*texts, rows[is_given], columns[is_given], values[is_given])
    assert (len(given.rows), len(given.columns)) == tuple(map(len, texts))
    recipe = TrainRecipe(
        split=NEARLY_ALL, regularization=0.3, refine=RefineRecipe(), ranking=RankingRecipe("ials")
    )
    closed = train(Data(given), recipe, True).versions[-1]
    for module in (refitting, stage):
        monkeypatch.setattr(module, "NEARLY_WHOLE", 2)
    whole = train(Data(given), recipe, True).versions[-1].served

    def error(model):
        return np.sqrt(np.square(model.predict(rows, columns) - values)[~is_given].mean())

    def distance(model):
        own, other = (one.ranker.embedding for one in (model, whole))
        return np.abs(own.rows @ own.columns.T - other.rows @ other.columns.T).mean()

    assert closed.refinements and closed.served.rows.counts.sum() == given.entry_count
    assert error(closed.served) < 1.005 * error(whole)
    assert distance(closed.served) < distance(closed.held_out) / 2
    np.testing.assert_array_equal(closed.served.ranker.popularity.columns, whole.ranker.popularity.columns)


def test_ease_stays_exact_where_a_few_columns_hold_nearly_all_the_strength():
    def ease(most):
        return job(ranking=RankingRecipe("ease", options={"max_columns": most}))[0]

    every, head = ease(150), ease(149)
    assert head.trace["ranking"]["choices"]["exact"]
    assert 75 < len(head.served.ranker.neighbours.columns) < 149
    assert head.ranking["test"]["ndcg"] > 0.98 * every.ranking["test"]["ndcg"]
