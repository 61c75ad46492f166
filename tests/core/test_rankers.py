"""Rankers against their definitions, and what holds for all of them."""

from dataclasses import replace

import numpy as np
import pytest

from core.algorithms import RANKERS
from core.comparison import compare
from core.errors import EngineError, NeedsValues
from core.executor import local
from core.history import History
from core.matrix import Matrix
from core.metrics import Lists
from core.pipeline import refine, train
from core.ranker import fit_strength_curve
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data
from core.update import update
from core.version import pack, unpack
from tests.support.engine import all_entries, assert_identical, fit, matrix_of, rebuilt, tastes

# `test_sequence.py` has the ranker that needs times.
UNORDERED = [name for name in RANKERS if name != "sequence"]
RATINGS = matrix_of(tastes())
CLICKS = rebuilt(RATINGS, values=np.ones(RATINGS.entry_count))


def rank(matrix=CLICKS, algorithm="auto", split=Split(), threads=1, refit=False, **options):  # noqa: B008
    recipe = TrainRecipe(split=split, ranking=RankingRecipe(algorithm, options=options))
    return train(Data(matrix, interactions=True), recipe, refit, Run(threads)).versions[-1]


def dense(matrix, ranker):
    rows, columns, values = all_entries(matrix)
    x = np.zeros((len(matrix.rows), len(matrix.columns)))
    x[rows, columns] = ranker.signal.strength(values)
    return x


def history(line):
    return History(np.flatnonzero(line), line[line > 0].astype("f4"))


@pytest.mark.parametrize("factors", [3, 40])
def test_ials_reaches_the_minimum_of_its_loss_and_folds_in_by_it(factors):
    options = {"factors": factors, "confidence": 5, "regularization": 0.2, "discount": 0.25, "sweeps": 300}
    ranker = rank(algorithm="ials", split=Split(0, 0), **options).served.ranker
    embedding, x = ranker.embedding, dense(CLICKS, ranker)
    for side, strengths in enumerate((x * embedding.discounts, (x * embedding.discounts).T)):
        own, other, (confidence, constant, per_entry) = (
            embedding.side(side),
            embedding.side(1 - side),
            embedding.loss[side],
        )
        for vector, line in zip(own[:20], strengths, strict=False):
            penalty = (constant + per_entry * line.sum()) * np.eye(factors)
            exact = np.linalg.solve(
                (other.T * (1 + confidence * line)) @ other + penalty, confidence * line @ other
            )
            np.testing.assert_allclose(vector, exact, atol=2e-3)
    np.testing.assert_allclose(
        embedding.contributions(0, history(x[0])).sum(axis=0), embedding.rows[0], atol=2e-3
    )


@pytest.mark.parametrize("max_columns", [8192, 2], ids=["exact", "sparse, with room for every neighbour"])
def test_ease_is_steck_s_closed_form(max_columns):
    clicks = matrix_of(tastes(1200, groups=2, size=8))
    ranker = rank(clicks, "ease", Split(0, 0), regularization=7, max_columns=max_columns).served.ranker
    x = dense(clicks, ranker)
    weights = np.maximum(x.sum(axis=1), 1) ** -0.5
    gram = (x.T * weights * x.sum() / (weights @ x.sum(axis=1))) @ x
    inverse = np.linalg.inv(gram + np.diag(7 + gram.diagonal()))
    b = np.eye(len(gram)) - inverse / inverse.diagonal()
    scores = ranker.scores(ranker.vectors(0, np.arange(len(x))), list(map(history, x)))
    np.testing.assert_allclose(scores, x @ b, atol=5e-4)


def test_a_large_catalogue_has_weights_for_every_column_and_keeps_the_largest():
    exact, sparse = (rank(algorithm="ease", max_columns=most, neighbours=20) for most in (8192, 20))
    neighbours = sparse.served.ranker.neighbours
    assert len(neighbours.columns) == len(CLICKS.columns) and np.diff(neighbours.starts).max() == 20
    assert sparse.ranking["test"]["ndcg"] > 0.95 * exact.ranking["test"]["ndcg"]


def test_ndcg_divides_by_the_best_list_that_a_row_could_have():
    lists = Lists(np.array([[0, 1, 0], [1, 1, 1], [0, 0, 0]], bool), np.array([2, 9, 1]))
    assert lists.ndcg(3) == pytest.approx([1 / np.log2(3) / (1 + 1 / np.log2(3)), 1, 0])


@pytest.mark.parametrize("algorithm", UNORDERED)
def test_a_ranker_is_the_same_at_any_thread_count_and_file_order_and_is_stored_whole(algorithm, monkeypatch):
    monkeypatch.setattr(local, "SMALL", 0)
    version = rank(algorithm=algorithm, refit=True)
    shuffled = rebuilt(CLICKS, np.random.default_rng(0).permutation(CLICKS.entry_count))
    other = rank(shuffled, algorithm, threads=3, refit=True)
    assert_identical(version, other)
    assert_identical(version, unpack(*pack(version)))
    assert version.ranking == other.ranking
    own, popular = version.ranking["test"]["ndcg"], version.ranking["popular"]["test"]["ndcg"]
    assert own == popular if algorithm == "popular" else own > 2 * popular


def test_the_reasons_for_an_item_add_up_to_its_score():
    ranker = rank().served.ranker
    own, columns = history(dense(CLICKS, ranker)[3]), np.array([9, 2, 40])
    scores = ranker.scores(ranker.embedding.contributions(0, own).sum(axis=0)[None], [own])[0][columns]
    popular = ranker.weights[2] * ranker.popularity.columns[columns]
    np.testing.assert_allclose(ranker.reasons(0, own, columns).sum(axis=0) + popular, scores, atol=1e-4)


@pytest.mark.parametrize(
    ("values", "liked", "silent"),
    [
        ([1, 2, 3, 3, 4, 4, 4, 5, 5], [4, 5], [1, 2]),
        ([4, 4, 4, 5, 5], [5], []),
        ([0, 1, 1], [1], [0]),
        ([-9, -2, 1, 4, 9], [1, 4, 9], [-9]),
        ([1, 1, 1, 2, 7, 300], [1, 2, 7, 300], []),
        ([0, 0, 0, 0, 1], [1], [0]),
    ],
    ids=["stars", "good ratings only", "thumbs", "signed", "counts", "mostly zeros"],
)
def test_values_say_what_is_liked_and_what_draws_nothing_in(values, liked, silent):
    signal, distinct = (
        fit_strength_curve(np.array(values * 50, "f4"), np.mean(values), None, False),
        np.unique(values),
    )
    strengths = signal.strength(distinct)
    assert distinct[signal.is_hit(strengths)].tolist() == liked
    assert distinct[strengths == 0].tolist() == silent
    assert (np.diff(strengths) >= 0).all()


def test_a_ranker_changes_no_value():
    recipe = {"factors": 4, "regularization": 0.2}
    plain, ranked = (fit(RATINGS, True, **recipe, ranking=own) for own in (None, RankingRecipe()))
    (old, arrays), (new, more) = pack(plain), pack(ranked)
    assert set(new["parts"]) - set(old["parts"]) == {"ranker", "sparse_weights"}
    assert "ranking" not in old["training"]
    assert all(np.array_equal(array, more[name]) for name, array in arrays.items())

    refined = refine(Data(RATINGS), ranked, RefineRecipe("als"), refit=True).versions[-1]
    assert (refined.served.ranker, refined.ranking) == (ranked.served.ranker, ranked.ranking)


def test_an_update_keeps_the_tuning_until_the_entries_have_grown_by_much():
    parent = rank(rebuilt(CLICKS, np.arange(CLICKS.entry_count) % 10 > 0))
    child = update(Data(CLICKS, interactions=True), parent).versions[-1]
    assert child.trace["ranking"]["choices"] == parent.trace["ranking"]["choices"]
    assert child.trace["ranking"]["steps"] == 0 and child.trained_entries > parent.trained_entries
    small = rank(rebuilt(CLICKS, slice(0, None, 2)))
    assert update(Data(CLICKS, interactions=True), small).versions[-1].trace["ranking"]["steps"] > 0


def test_entries_with_no_pattern_warn_that_the_lists_are_no_better_than_popular():
    random = np.random.default_rng(0)
    noise = Matrix.from_triples(random.integers(0, 1500, 9000), random.geometric(0.1, 9000), np.ones(9000))
    warnings = train(Data(noise, interactions=True), TrainRecipe()).warnings
    assert [warning["code"] for warning in warnings] == ["no_better_than_popular"]


@pytest.mark.parametrize("algorithm", UNORDERED)
@pytest.mark.parametrize("pairs", [["ax"], ["ax", "bx"], ["ax", "ay"], ["ax", "ay", "bx", "cz"]], ids=len)
def test_a_tiny_matrix_gives_a_ranker_that_can_be_stored(algorithm, pairs):
    version = rank(Matrix.from_triples(*zip(*pairs, strict=True), np.ones(len(pairs))), algorithm, refit=True)
    assert unpack(*pack(version)).served.ranker is not None


def test_what_cannot_be_ranked_or_predicted_is_refused_by_its_cause():
    with pytest.raises(EngineError, match="No training value reaches liked=6; the highest is 5"):
        fit(RATINGS, max_epochs=1, ranking=RankingRecipe(liked=6))
    with pytest.raises(NeedsValues, match="A prediction needs values"):
        rank(algorithm="popular").served.predict_one(0, 0)


def test_a_comparison_sets_rankers_beside_each_other_and_the_popular_list():
    quick = TrainRecipe(factors=2, regularization=0.1, max_epochs=3)
    recipes = {name: replace(quick, ranking=RankingRecipe(name)) for name in ("popular", "ease")}
    popular, ease = compare(Data(RATINGS), recipes, Split(), [0, 1])["recipes"]
    assert ease["ranking"]["popular"]["ndcg"] == popular["ranking"]["ndcg"]
    assert (ease["rmse"], ease["wins"], ease["losses"]) == (popular["rmse"], 4, 0)
