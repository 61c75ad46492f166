from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from core.changes import Changes
from core.likelihood import STRAIGHT, Likelihood
from core.outliers import NO_FENCES
from core.queries.known import index_known
from core.queries.live.overlay import Overlay, TrainedState
from core.queries.scorers import FactorScorer, Query
from core.ranker import DAY, History, Recency
from tests.support import catalogue

VALUES = {(row, column): np.float32(value) for row, column, value in catalogue.OLD}
OF_R1 = [column for row, column in VALUES if row == "r1"]


def start(model=None):
    model = model or catalogue.trained().served
    model = replace(model, fences=NO_FENCES, likelihood=replace(model.likelihood, curve=STRAIGHT))
    indexes = [index_known(catalogue.DATA.source, model, axis, range(16)) for axis in ("row", "column")]
    return Overlay(TrainedState(model, lambda side, _: indexes[side]), model.attributes)


def applied(overlay, entries, time=0, adds=False):
    return overlay.apply(
        *Changes.from_events([(*entry, time, "") for entry in entries]), "sum" if adds else "last"
    )


def predict(overlay, rows, columns):
    rows, columns = overlay.ids[0].lookup(rows), overlay.ids[1].lookup(columns)
    overlay.ready(0, rows)
    overlay.ready(1, columns)
    return overlay.model.predict(rows, columns, clip=False)


def entries_of(overlay, side, text):
    if (position := overlay.ids[side].find(text)) < 0:
        return {}
    others, values = overlay.known(side, position).of(position)
    return dict(zip(overlay.ids[1 - side].texts(others), values, strict=True))


@pytest.mark.parametrize("adds", [False, True])
def test_any_series_of_changes_leaves_the_entries_that_a_dictionary_has(adds):
    random, overlay, expected, pairs = np.random.default_rng(1), start(), dict(VALUES), list(VALUES)
    for _ in range(12):
        chosen = [(f"r{random.integers(400)}", f"c{random.integers(300)}") for _ in range(40)]
        chosen += [pairs[k] for k in random.integers(30, size=20)]
        batch = [(*pair, np.float32(random.choice([1, 2] if adds else [1, 2, np.nan]))) for pair in chosen]
        overlay = applied(overlay, batch, adds=adds)
        for row, column, value in batch:
            expected[row, column] = value + (expected.get((row, column), 0) if adds else 0)
        predict(overlay, *zip(*chosen, strict=True))
    expected = {pair: value for pair, value in expected.items() if not np.isnan(value)}
    assert len(overlay.ids[0].new) > 64
    for side in (0, 1):
        for text in {pair[side] for pair in [*expected, *pairs]}:
            own = {pair[1 - side]: value for pair, value in expected.items() if pair[side] == text}
            assert entries_of(overlay, side, text) == pytest.approx(own)
    # Neither the order of the changes, nor what was asked in between, shows in an answer.
    lost = [(*pair, np.nan) for pair in VALUES.keys() - expected.keys()]
    at_once = applied(start(), [(*pair, value) for pair, value in expected.items()] + lost)
    asked = list(zip(*expected, strict=True))
    assert predict(overlay, *asked) == pytest.approx(predict(at_once, *asked), abs=1e-3)


def test_a_trained_row_moves_towards_a_new_value_and_not_for_one_that_it_expected():
    column = next(f"c{k}" for k in range(50) if f"c{k}" not in OF_R1)
    asked = ["r1"] * len(OF_R1), OF_R1
    before, [expected] = predict(start(), *asked), predict(start(), ["r1"], [column])
    assert predict(applied(start(), [("r1", column, expected)]), *asked) == pytest.approx(before, abs=1e-4)
    surprised = applied(start(), [("r1", column, expected + 2)])
    assert 0.05 < predict(surprised, ["r1"], [column])[0] - expected < 1
    assert np.abs(predict(surprised, *asked) - before).max() < 0.5
    assert np.array_equal(predict(applied(surprised, [("r1", column, np.nan)]), *asked), before)


def test_taking_away_a_value_that_was_never_fitted_moves_a_row_only_a_little():
    model, pair = catalogue.trained().served, ("r1", OF_R1[0])
    matrix = catalogue.matrix_of([[*own, 1e6 if own == pair else value] for own, value in VALUES.items()])
    unfenced = replace(model, fences=NO_FENCES)
    indexes = [index_known(matrix, unfenced, axis, range(16)) for axis in ("row", "column")]
    overlay = Overlay(TrainedState(unfenced, lambda side, _: indexes[side]), model.attributes)
    before = predict(overlay, ["r1"] * len(OF_R1), OF_R1)
    after = predict(applied(overlay, [(*pair, np.nan)]), ["r1"] * len(OF_R1), OF_R1)
    assert 0 < np.abs(after - before).max() < 1.5


def test_a_new_row_is_folded_in_and_so_is_one_that_lost_all_it_had():
    model, columns = catalogue.trained().served, [f"c{k}" for k in range(60) if f"c{k}" not in OF_R1][:5]
    values, wanted = np.array([1, 5, 2, 4, 3.0]), [f"c{k}" for k in range(70, 96) if f"c{k}" not in OF_R1]
    query = Query.from_entries("row", model.columns.ids.lookup(columns), values)
    expected = FactorScorer(model, query).estimates(model.columns.ids.lookup(wanted), clip=False)
    overlay = applied(start(), [("r1", column, np.nan) for column in OF_R1])
    assert overlay.ids[0].find("r1") == -1
    for row in "new", "r1":
        overlay = applied(overlay, [(row, *entry) for entry in zip(columns, values, strict=True)])
        assert predict(overlay, [row] * len(wanted), wanted) == pytest.approx(expected, abs=1e-4)


def test_a_new_column_of_a_model_scaled_by_column_gets_a_scale_of_its_own():
    model = catalogue.trained().served
    scale = Likelihood(
        *(np.repeat(part, len(model.columns.ids) + 1) for part in model.likelihood.at(slice(None)))
    )
    overlay = applied(
        start(replace(model, likelihood=scale)), [(f"r{k}", "price", 900 + k) for k in range(40)]
    )
    assert 900 < predict(overlay, ["r50"], ["price"])[0] < 940
    assert predict(overlay, ["r1"], ["c2"]) == pytest.approx(predict(start(), ["r1"], ["c2"]))
    assert predict(overlay, ["r1"], ["unknown"])[0] < 5


def test_hits_count_in_popularity_and_with_a_half_life_newer_ones_count_more():
    model = catalogue.trained().served
    hits = [(f"r{k}", "hot", 5) for k in range(30)] + [("r40", "hot", 0), ("r1", "flop", 0)]
    overlay = applied(start(), hits)
    popularity = overlay.ready_ranker(1).ranker.popularity.columns
    assert popularity[overlay.ids[1].lookup(["hot", "flop"])] == pytest.approx([30 / catalogue.ROWS, 0])
    recent = start(replace(model, ranker=replace(model.ranker, recency=Recency(DAY, 10 * DAY, 0.01))))
    recent = applied(applied(recent, [("r1", "old", 5)], 8 * DAY), [("r1", "fresh", 5)], 10 * DAY)
    old, fresh = recent.ready_ranker(1).ranker.popularity.columns[recent.ids[1].lookup(["old", "fresh"])]
    assert fresh == pytest.approx(4 * old) and old > 0


def test_a_new_column_is_relevant_to_rows_like_those_that_chose_it():
    overlay = applied(start(), [(f"r{k}", "comedy", 5) for k in range(0, 60, 3)])
    ranker, none = overlay.ready_ranker(1).ranker, History(np.empty(0, int), np.empty(0))
    rows = overlay.ids[0].lookup([f"r{k}" for k in range(60, 120)])
    scores = ranker.scores(ranker.vectors(0, rows), [none] * 60)[:, overlay.ids[1].find("comedy")]
    assert scores[::3].min() > max(scores[1::3].max(), scores[2::3].max())


def test_old_hits_fade_as_new_ones_take_their_place_and_not_for_a_lull_or_a_wrong_time():
    model = catalogue.trained().served
    trend, before = np.ones(len(model.columns.ids), np.float32), model.ranker.popularity.columns
    model = replace(model, ranker=replace(model.ranker, recency=Recency(DAY, 0, 0.01), trend=trend))
    overlay = applied(start(model), [("ann", "first", 5)], 1000 * DAY)
    assert overlay.ready_ranker(1).ranker.popularity.columns[: len(before)] == pytest.approx(before, rel=0.01)
    overlay = applied(overlay, [(f"new{k}", "hot", 5) for k in range(round(50 * before.sum()))], 1000 * DAY)
    overlay = applied(overlay, [("bo", "first", 5)], 9000 * DAY)
    ranker, hot = overlay.ready_ranker(1).ranker, overlay.ids[1].find("hot")
    assert ranker.popularity.columns[: len(before)] == pytest.approx(before / 2, rel=0.02)
    assert ranker.popularity.columns[hot] == pytest.approx(before.sum() / 2, rel=0.02)
    assert ranker.trend[hot] > 1 > ranker.trend[overlay.ids[1].find("c1")]


def test_readers_on_several_threads_fold_as_one_would():
    entries = [(f"r{k % 50}", f"new{k}", 1 + k % 5) for k in range(600)]
    alone, shared = applied(start(), entries), applied(start(), entries)
    alone.ready(1)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(shared.ready, [1] * 4))
    columns = [column for _, column, _ in entries]
    assert np.array_equal(*(own.model.columns.biases[own.ids[1].lookup(columns)] for own in (alone, shared)))
