from dataclasses import replace

import numpy as np
import pytest

from core.comparison import compare
from core.entries import NO_TIME, concatenate
from core.errors import EngineError
from core.evaluation import challenge, evaluate, has_seen_ahead
from core.matrix import Matrix
from core.pipeline import refine, train
from core.ranker import NO_HISTORY
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data, split
from core.update import update
from core.version import pack, unpack
from tests.support.history import history, matrix_of

BY_TIME = Split(by="time")
RECIPE = TrainRecipe(factors=3, regularization=0.05, max_epochs=40, split=BY_TIME)
LEARNED = RefineRecipe("a2bas", max_rounds=3, prior="learned")
POPULAR = RankingRecipe("popular", liked=0)
RUN = Run(1)


def pairs_of(source):
    rows, columns, _ = concatenate([source.block(i, j) for i in range(16) for j in range(16)])
    return set(zip(map(int, source.rows.texts(rows)), map(int, source.columns.texts(columns)), strict=True))


def pairs_in(entries):
    return set(zip(entries.r.tolist(), entries.c.tolist(), strict=True))


ENTRIES = history()
MATRIX = matrix_of(ENTRIES)


@pytest.fixture(scope="module")
def version():
    return train(Data(MATRIX), replace(RECIPE, refine=LEARNED, ranking=POPULAR), True, RUN).versions[-1]


def test_the_test_is_the_newest_entries_and_validation_the_ones_before():
    data = split(Data(MATRIX), TrainRecipe(split=BY_TIME))
    assert pairs_of(data.source) == pairs_in(ENTRIES[:2400])
    assert pairs_of(data.timeline.validation) == pairs_in(ENTRIES[2400:2700])
    assert pairs_of(data.test) == pairs_in(ENTRIES[2700:])
    assert len(data.source.columns) == len(set(ENTRIES.c[:2400]))


def test_ties_and_missing_times_fall_the_same_in_any_order():
    entries = ENTRIES.copy()
    entries.t = np.where(np.arange(3000) < 2850, NO_TIME, 5)
    first, second = (
        split(Data(matrix_of(own)), TrainRecipe(split=BY_TIME)) for own in (entries, entries[::-1])
    )
    assert pairs_of(first.test) == pairs_of(second.test) > pairs_in(entries[2850:])
    assert (first.source.entry_count, first.test.entry_count) == (2400, 300)


def test_a_matrix_with_no_times_is_refused():
    with pytest.raises(EngineError, match="has none"):
        train(Data(replace(MATRIX, times=None)), RECIPE)


def test_a_hash_split_reads_no_times_and_is_stored_as_before():
    class Unread(Matrix):
        def observations(self, i, j):
            raise AssertionError

    data = Data(Unread(MATRIX.rows, MATRIX.columns, MATRIX.blocks, times=MATRIX.times))
    [made] = train(data, replace(RECIPE, split=Split(), ranking=POPULAR), run=RUN).versions
    assert challenge(data, made, made, data.source, RUN).entries == made.metrics["validation"]["entries"]
    manifest, _ = pack(made)
    assert "by" not in manifest["training"]["split"] and "recency" not in manifest["parts"]


def test_errors_are_those_of_serving_a_model_that_never_saw_the_new_ids():
    [made] = train(Data(MATRIX), RECIPE, False, RUN).versions
    served, test = evaluate(made.served, matrix_of(ENTRIES[2700:]), RUN), dict(made.metrics["test"])
    assert served["cold"]["entries"] > 0 and not len(made.forced)
    assert [test.pop("known"), test.pop("cold"), test] == [
        pytest.approx(served[k]) for k in ("known", "cold", "all")
    ]


def test_a_refit_reports_the_model_of_everything_before_the_test(version):
    before, test = ENTRIES[:2700], ENTRIES[2700:]
    known = np.isin(test.r, before.r) & np.isin(test.c, before.c)
    assert version.metrics["test"]["known"]["entries"] == known.sum()
    assert version.ranking["test"]["cold"]["rows"] == len(set(test.r) - set(before.r))
    assert version.served.rows.counts.sum() == 3000 and version.held_out.rows.counts.sum() == 2400


def test_no_test_value_sways_what_is_learned(version):
    entries = ENTRIES.copy()
    entries.v[2700:] += 5
    recipe = replace(RECIPE, refine=LEARNED)
    other = train(Data(matrix_of(entries[::-1])), recipe, True, Run(2)).versions[-1]
    assert np.array_equal(other.held_out.rows.factors, version.held_out.rows.factors)
    assert other.metrics["test"]["rmse"] > 4


def test_an_unknown_column_is_taken_for_a_newcomer(version):
    """The rare columns of this history are the first and the last, and new ids are like the last."""
    later = ENTRIES[2400:2700][~np.isin(ENTRIES.c[2400:2700], ENTRIES.c[:2400])]
    for model in (version.held_out, version.served):
        estimates = model.predict(model.rows.ids.lookup(later.r.astype(str)), np.full(len(later), -1))
        assert estimates.mean() == pytest.approx(later.v.mean(), abs=0.4)


def test_the_popular_list_is_the_recent_one_and_survives_storing(version):
    again = unpack(*pack(version))
    ranker = again.served.ranker
    assert (ranker.recency, again.cuts, again.metrics) == (
        version.served.ranker.recency,
        version.cuts,
        version.metrics,
    )
    weights = 0.5 ** (np.maximum(ranker.recency.as_of - ENTRIES.t, 0) / ranker.recency.half_life)
    best = again.served.columns.ids.texts([np.argmax(ranker.popularity.columns)])
    assert best == [str(np.argmax(np.bincount(ENTRIES.c, weights)))] and int(best[0]) > 110


def test_a_trend_lifts_what_is_in_fashion_and_reasons_add_up():
    recipe = replace(RECIPE, ranking=RankingRecipe("ease", options={"regularization": 20}))
    [made] = train(Data(MATRIX, interactions=True), recipe, True, RUN).versions
    ranker, columns = unpack(*pack(made)).served.ranker, made.served.columns.ids.lookup(["60", "120"])
    assert ranker.trend[columns[0]] < 1 < ranker.trend[columns[1]]
    own = NO_HISTORY._replace(
        others=made.served.columns.ids.lookup(["115"]), strengths=np.ones(1, np.float32)
    )
    scores = ranker.scores(ranker.vectors(0, np.array([-1])), [own])[0]
    assert ranker.reasons(0, own, columns)[0] == pytest.approx(scores[columns], abs=1e-4)


@pytest.mark.parametrize("refits", [(False, True), (True, False)])
def test_refining_keeps_the_cuts_and_the_ranker(refits):
    recipe = replace(RECIPE, ranking=POPULAR, scale="column", transform=0.5, max_epochs=2)
    [parent] = train(Data(MATRIX), recipe, refits[0], RUN).versions
    [made] = refine(Data(MATRIX), unpack(*pack(parent)), LEARNED, refits[1], RUN).versions
    assert unpack(*pack(made)).cuts == parent.cuts and made.ranking == parent.ranking
    assert made.served.rows.counts.sum() == (3000 if refits[1] else 2400)


def test_an_update_moves_the_cuts_forward_and_can_be_compared_with_its_parent():
    before = matrix_of(ENTRIES[:2950])
    parent = train(Data(before), replace(RECIPE, refine=LEARNED, ranking=POPULAR), True, RUN).versions[-1]
    made = update(Data(MATRIX), parent, True, RUN).versions[-1]
    assert made.cuts.validation > parent.cuts.validation and made.cuts.test > parent.cuts.test
    found = challenge(Data(MATRIX), made, parent, before, RUN)
    assert (found.entries, found.new) == (300, pytest.approx(made.metrics["validation"]["rmse"]))
    assert not found.live_leads_by(0.005)


def test_versions_of_both_kinds_meet_only_on_what_neither_trained_on(version):
    [hashed] = train(Data(MATRIX), replace(RECIPE, split=Split()), run=RUN).versions
    assert has_seen_ahead(Data(MATRIX), version, hashed, MATRIX, RUN)
    assert not has_seen_ahead(Data(MATRIX), hashed, version, MATRIX, RUN)
    for source in (MATRIX, None):
        assert 30 < challenge(Data(MATRIX), hashed, version, source, RUN).entries < 90


def test_a_comparison_reports_what_a_job_would(version):
    recipes = {"one": replace(RECIPE, refine=LEARNED, ranking=POPULAR)}
    [run] = compare(Data(MATRIX), recipes, BY_TIME, [0], RUN)["recipes"][0]["runs"]
    assert (run["rmse"], run["ndcg"]) == (version.metrics["test"]["rmse"], version.ranking["test"]["ndcg"])
