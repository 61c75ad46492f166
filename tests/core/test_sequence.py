"""Rankers on a log: what comes next, what comes again, and what each action says."""

import numpy as np
import pytest

from core.actions import Actions, first_weights
from core.changes import Changes
from core.entries import concatenate
from core.errors import EngineError
from core.evaluation import challenge_lists
from core.executor import local
from core.history import NO_HISTORY, History
from core.ids import SHARDS
from core.matrix import Matrix
from core.observations import in_order
from core.pipeline import train
from core.queries.batch_lists import BatchRecommender
from core.queries.known import index_known
from core.recipe import RankingRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data, split
from core.subset import BLOCKS
from core.update import update
from core.version import pack, unpack
from tests.support.engine import assert_identical
from tests.support.history import journeys, log_matrix

LOG = journeys()
MATRIX = log_matrix(LOG)
FIXED = {"regularization": 5, "span": 2, "backward": 0.25, "memory": 1, "discount": 0}


def rank(matrix=MATRIX, threads=1, split=Split(), **ranking):  # noqa: B008
    recipe = TrainRecipe(split=split, ranking=RankingRecipe(**ranking))
    return train(Data(matrix, interactions=True), recipe, True, Run(threads)).versions[-1]


@pytest.fixture(scope="module")
def version():
    return rank(target=["buy"])


def entries_of(source):
    rows, columns, values = concatenate([source.block(*place) for place in BLOCKS])
    return dict(
        zip(zip(source.rows.texts(rows), source.columns.texts(columns), strict=True), values, strict=True)
    )


def best_after(model, *columns, repeats=False):
    ranker = model.ranker.with_repeats if repeats else model.ranker
    history = ranker.signal.extended(NO_HISTORY, model.columns.ids.lookup(columns))
    best, _ = BatchRecommender(ranker, 3).best(
        np.array([-1]), [history], [history.others[: 0 if repeats else None]]
    )
    return model.columns.ids.texts(best[0])


@pytest.mark.parametrize(
    ("rule", "periods"), [("sum", [3, 4, 5]), ("latest", [2, 4, 5]), ("mean", [1.5, 4, 5])]
)
def test_a_time_split_cuts_observations_and_no_period_shows_a_later_one(rule, periods):
    values, times = [1, 2, *[3] * 6, 4, 5], np.arange(10)
    data = split(
        Data(Matrix.from_triples("aabcdefgaa", "x" * 10, values, rule, times)),
        TrainRecipe(split=Split(by="time")),
    )
    assert [entries_of(own)["a", "x"] for own in (data.source, data.validation, data.test)] == periods
    assert (data.source.entry_count, data.source.observation_count) == (7, 8)


def test_an_outlier_that_was_corrected_later_stays_out_of_its_period():
    rows, values = ["a", *map(str, range(38)), "a"], [1e6, *np.arange(38) % 5 + 1, 4]
    matrix = Matrix.from_triples(rows, "x" * 40, values, "latest", np.arange(40))
    data = split(Data(matrix), TrainRecipe(split=Split(by="time"), scale="global"))
    assert ("a", "x") not in entries_of(data.source) and entries_of(data.test)["a", "x"] == 4


def test_the_sequence_ranker_is_its_closed_form_where_every_neighbour_fits():
    log = [[row, column, "", time] for row, column, _, time in journeys(400, 12)]
    model = rank(log_matrix(log), split=Split(0, 0), algorithm="sequence", options=FIXED).served
    gram, later = np.zeros((2, 12, 12))
    for row in {line[0] for line in log}:
        columns = model.columns.ids.lookup([line[1] for line in log if line[0] == row])
        for (s, a), (t, b) in ((one, other) for one in enumerate(columns) for other in enumerate(columns)):
            weight = np.exp(-abs(t - s) / 2) * (abs(t - s) < 10)
            gram[a, b] += weight
            later[a, b] += weight * (1 if t > s else 0.25 * (t < s))
    expected = np.linalg.solve(gram + np.diag(gram.diagonal() + 5), later)
    givers, receivers, weights = model.ranker.sequence.links.given_by(np.arange(12))
    assert len(weights) == 144
    np.testing.assert_allclose(weights, expected[givers, receivers], atol=1e-5)


def test_the_default_job_lists_what_follows_the_latest_choice(version):
    assert best_after(version.served, "c20", "c5")[0] == "c6"
    assert best_after(version.served, "c5", "c20")[0] == "c21"
    unordered = rank(algorithm="ease", target=["buy"]).ranking
    assert version.ranking["test"]["known"]["ndcg"] > 1.1 * unordered["test"]["known"]["ndcg"]


def test_lists_with_repeats_hold_what_is_chosen_again_and_are_reported(version):
    first, *others = best_after(version.served, "c5", "c6", "c7", "c8", repeats=True)
    assert first == "c9" and set(others) <= {"c5", "c6", "c7", "c8"}
    report, test = version.ranking["with_repeats"], LOG[-round(len(LOG) / 10) :]
    # One view is the first sight of a column that its row goes on to buy.
    assert report["test"]["rows"] == sum(action == "buy" for _, _, action, _ in test) + 1
    assert report["test"]["ndcg"] > 2 * report["popular"]["test"]["ndcg"]


def test_an_action_that_says_nothing_is_learned_to_weigh_little(version):
    assert version.ranking["actions"]["buy"] == 1 and 0 < version.ranking["actions"]["view"] <= 0.25
    weights = rank(algorithm="popular").ranking["actions"]
    assert weights["buy"] > weights["view"] == 1 and weights["dislike"] < 0


@pytest.mark.parametrize(
    ("actions", "value"),
    [
        ("buy view buy", 2.25),
        ("view view view view view", 0.9),
        ("buy buy Dislike", -0.5),
        ("buy return view", 0.25),
        ("skip skip buy", 1),
        ("unheard", 0.25),
    ],
)
def test_a_negative_action_cancels_what_came_before_it_and_only_a_target_makes_a_hit(actions, value):
    _, observed = Changes.from_events([("a", "x", 1, k, name) for k, name in enumerate(actions.split())])
    assert Actions.of({}, ["buy"], None).combine(observed).values.tolist() == [pytest.approx(value)]


def test_a_negative_action_wins_a_tie_in_either_order():
    for names in ("buy", "return"), ("return", "buy"):
        _, observed = Changes.from_events([("a", "x", 1, 5, name) for name in names])
        assert Actions.of({}, None, None).combine(in_order(observed)).values.tolist() == [-0.5]


def test_the_plain_words_are_negative_unless_the_recipe_says_otherwise():
    names = ["notInterested", "play", "Thumbs Down"]
    assert [own < 0 for own in map(first_weights(names, None, None).get, names)] == [True, False, True]
    assert [own < 0 for own in map(first_weights(names, None, ["play"]).get, names)] == [False, True, False]


@pytest.mark.parametrize("by", ["time", "hash"])
def test_dislikes_make_nothing_popular_and_draw_nothing_in(by):
    hated = [[f"r{k}", "hated", "dislike", LOG[k][3]] for k in range(250)]
    model = rank(log_matrix(LOG + hated), split=Split(by=by), algorithm="ease").served
    column = model.columns.ids.find("hated")
    assert model.ranker.popularity.columns[column] == 0 and column not in model.ranker.neighbours.columns
    known = index_known(log_matrix(LOG + hated), model, "row", range(SHARDS))
    assert column in known.history(model.rows.ids.find("r1"), model.ranker).rejected


def test_reasons_add_up_and_name_the_latest_choice_first(version):
    model, columns = version.served, version.served.columns.ids.lookup(["c9", "c3", "c8"])
    history = model.ranker.signal.extended(NO_HISTORY, model.columns.ids.lookup(["c3", "c7", "c3", "c8"]))
    for ranker in model.ranker, model.ranker.with_repeats:
        scores = ranker.scores(ranker.embedding.contributions(0, history).sum(axis=0)[None], [history])[0]
        reasons = ranker.reasons(0, history, columns)
        np.testing.assert_allclose(reasons.sum(axis=0), (scores - ranker.popular_scores)[columns], atol=1e-4)
        assert history.others[reasons[:, 0].argmax()] == columns[2]


def test_validation_folds_a_row_in_as_serving_does(version):
    ranker = version.served.ranker
    histories = [History(np.arange(k, 3 * k), np.linspace(-0.5, 2, 2 * k, dtype="f4")) for k in range(10)]
    vectors = np.array([ranker.embedding.contributions(0, own).sum(axis=0) for own in histories])
    [batch] = BatchRecommender(ranker, 1).personal_scores(np.full(10, -1), histories)
    served = ranker.scores(vectors, histories) - ranker.popular_scores
    np.testing.assert_allclose(batch, served, atol=0.01 * served.max())


def test_the_result_is_the_same_at_any_thread_count_and_file_order_and_is_stored_whole(monkeypatch):
    monkeypatch.setattr(local, "SMALL", 0)
    tied = [[row, column, action, time // 300] for row, column, action, time in LOG]
    own, other = (
        rank(log_matrix(log), n, algorithm="sequence", options=FIXED)
        for log, n in ((tied, 1), (tied[::-1], 3))
    )
    assert_identical(own, other)
    assert_identical(own, unpack(*pack(own)))
    assert own.ranking == other.ranking and {"sequence", "repeats", "actions"} <= set(pack(own)[0]["parts"])


def test_an_update_keeps_the_choices_and_is_compared_on_the_next_choices(version):
    data = Data(MATRIX, interactions=True)
    child = update(data, version, True, Run(1)).versions[-1]
    assert child.trace["ranking"]["steps"] == 0 and child.ranking == version.ranking
    found = challenge_lists(data, rank(algorithm="ease", target=["buy"]), version, MATRIX, Run(1))
    assert found.live_leads_clearly


def test_ratings_are_split_by_time_for_the_sequence_ranker_which_refuses_a_hash_split():
    rows, columns, _, times = zip(*LOG, strict=True)
    ratings = Data(
        Matrix.from_triples(rows, columns, [5 if line[2] == "buy" else 1 for line in LOG], times=times)
    )
    recipe = TrainRecipe(
        factors=2, regularization=0.1, max_epochs=2, ranking=RankingRecipe("sequence", options=FIXED)
    )
    made = train(ratings, recipe, True, Run(1)).versions[-1]
    assert made.cuts and best_after(made.served, "c5")[0] == "c6"
    with pytest.raises(EngineError, match='"by": "time"'):
        rank(split=Split(by="hash"), algorithm="sequence")


@pytest.mark.parametrize("algorithm", ["auto", "sequence"])
@pytest.mark.parametrize("pairs", [["ax"], ["ax", "ax"], ["ax", "ay", "bx", "cz"], ["ax"] * 300], ids=len)
def test_a_tiny_log_gives_a_ranker_that_can_be_stored(algorithm, pairs):
    version = rank(log_matrix([[*pair, "", k] for k, pair in enumerate(pairs)]), algorithm=algorithm)
    assert unpack(*pack(version)).served.ranker.sequence is not None


def test_purchases_that_always_follow_a_view_still_tune_the_lists_of_new_columns():
    bought = [line for line in journeys() if line[2] == "buy"]
    log = sorted(
        bought + [[row, column, "view", time - 10] for row, column, _, time in bought],
        key=lambda line: line[3],
    )
    recipe = TrainRecipe(ranking=RankingRecipe("sequence", target=("buy",)))
    outcome = train(Data(log_matrix(log), interactions=True), recipe)
    report = outcome.versions[-1].ranking
    assert outcome.warnings == []
    assert report["test"]["known"]["ndcg"] > 3 * report["popular"]["test"]["known"]["ndcg"]
