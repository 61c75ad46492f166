"""Ids that have attributes and no entries."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from core.attributes import Attributes, Field
from core.comparison import compare
from core.data.ridge import RIDGES, _Design, fit_ridges
from core.evaluation import challenge_lists, evaluate
from core.learning.reindexing import with_attribute_ids, without_attribute_ids
from core.pipeline import refine, train
from core.queries.cold_start import fit_value_regression
from core.recipe import RefineRecipe
from core.split import Data
from core.update import update
from core.version import pack, unpack
from tests.support.catalogue import DATA, NEW, OLD, PLAIN, RECIPE, ROWS, films, matrix_of, people, trained
from tests.support.engine import assert_identical


@pytest.fixture(scope="module")
def plain():
    return train(PLAIN, RECIPE, refit=True).versions[-1]


@pytest.fixture(scope="module")
def wide():
    return trained()


def located(model, entries):
    rows, columns, values = zip(*entries, strict=True)
    return model.rows.ids.lookup(rows), model.columns.ids.lookup(columns), np.array(values)


def test_leaving_one_out_agrees_with_fitting_without_it():
    random = np.random.default_rng(0)
    x, y, weights = random.random((12, 3)), random.random((12, 2)), random.uniform(0.5, 1.5, 12)
    errors = next(_Design(sparse.csr_array(x), weights).left_out(y, [RIDGES[2]]))
    rest, w = np.column_stack([x, np.ones(12)])[1:], (weights / weights.mean())[1:]
    slopes = np.linalg.solve(rest.T * w @ rest + np.diag([RIDGES[2]] * 3 + [0]), rest.T * w @ y[1:])
    np.testing.assert_allclose(errors[0], y[0] - np.append(x[0], 1) @ slopes)


def test_new_ids_are_predicted_from_attributes_and_reported_as_answered(plain, wide):
    assert wide.metrics["test"]["rmse"] < 0.6 * plain.metrics["test"]["rmse"]
    evaluated = evaluate(wide.judged, matrix_of([*NEW, OLD[0], ["nobody", "c100", 3.0]]))
    assert wide.metrics["test"] == pytest.approx(evaluated["attributes"])
    assert [evaluated[part]["entries"] for part in ("known", "cold")] == [len(NEW) + 1, 1]
    rows, columns, values = located(wide.served, NEW)
    lower, upper = wide.served.bounds(rows, columns, 0.9, True)
    assert 0.85 < np.mean((lower <= values) & (values <= upper)) < 0.97
    assert wide.ranking["test"]["rows"] > plain.ranking["test"]["rows"]
    assert wide.ranking["test"]["ndcg"] > wide.ranking["popular"]["test"]["ndcg"]


def test_a_comparison_uses_attributes_for_new_ids_as_a_job_does(wide):
    [run] = compare(DATA, {"one": RECIPE}, RECIPE.split, [0])["recipes"][0]["runs"]
    assert run["rmse"] == pytest.approx(wide.metrics["test"]["rmse"])


def test_what_was_learned_from_entries_is_untouched(plain, wide):
    assert_identical(replace(without_attribute_ids(wide), metrics=plain.metrics), plain)
    assert_identical(unpack(*pack(wide)), wide)


def test_a_challenge_lists_for_the_same_rows_whichever_version_has_more_ids(plain, wide):
    forth, back = (challenge_lists(PLAIN, *pair, PLAIN.source) for pair in ((wide, plain), (plain, wide)))
    assert (forth.new, forth.live, forth.rows) == (back.live, back.new, back.rows)


def test_fields_that_say_nothing_do_not_drown_one_that_does():
    random = np.random.default_rng(0)
    x = sparse.csr_array(np.hstack([np.eye(8)[random.integers(8, size=600)] for _ in range(30)]))
    truth = x[:, :8] @ np.linspace(-1, 1, 8)[:, None]
    targets, ones = [(truth + random.normal(size=(600, 1)), np.eye(1))], np.ones(600)
    pooled, weighed = (
        fit_ridges(x, groups, targets, ones[None], ones)[0]
        for groups in (np.zeros(240, int), np.arange(240) // 8)
    )
    assert np.std(weighed.predict(x) - truth) < 0.6 * np.std(pooled.predict(x) - truth)


def test_attributes_that_say_nothing_leave_an_id_as_an_unknown_one(plain):
    plain = refine(PLAIN, plain, RefineRecipe("als", prior="learned")).versions[-1]
    assert plain.served.rows.unknown_bias
    shuffled = people(np.random.default_rng(1).permutation(ROWS))
    model = with_attribute_ids(plain, replace(PLAIN, attributes=(shuffled, None))).served
    columns = np.arange(len(model.columns.ids))
    new, unknown = (np.full(len(columns), model.rows.ids.find(row)) for row in ("r140", "nobody"))
    assert new[0] >= 0 and not model.ranker.embedding.rows[new].any()
    np.testing.assert_array_equal(model.predict(new, columns), model.predict(unknown, columns))


def test_a_field_left_blank_counts_as_a_usual_one(wide):
    model, title = wide.served, Field.of("title", "label", [["New"]])
    [line] = fit_value_regression(model, 1).lines(Attributes.of([""], [title]))
    usual = np.average(np.column_stack(model.columns.vectors()), 0, model.columns.counts)
    np.testing.assert_allclose(line, usual, atol=0.02)


def test_a_refinement_takes_its_own_attributes_and_keeps_the_ranker(wide):
    fewer = replace(DATA, attributes=(None, films(range(1, 100))))
    child = refine(fewer, wide, RefineRecipe("als", max_rounds=3), refit=True).versions[-1].served
    assert child.rows.ids.find("r140") == child.columns.ids.find("c100") == -1
    new, old = (
        model.ranker.embedding.columns[model.columns.ids.find("c5")] for model in (child, wide.served)
    )
    assert np.array_equal(new, old) and child.ranker.embedding.columns[child.columns.ids.find("c99")].any()


def test_an_update_learns_from_the_first_entries_of_a_guessed_id(plain, wide):
    grown = Data(matrix_of(OLD + [entry for entry in NEW if entry[1] == "c100"]))
    with_them = update(replace(grown, attributes=DATA.attributes), wide).versions[-1]
    assert with_them.served.columns.ids.find("c101") >= 0
    assert_identical(without_attribute_ids(with_them), update(grown, plain).versions[-1])


def test_scaled_by_column_a_new_column_has_an_unknown_ones_scale():
    version = train(DATA, replace(RECIPE, scale="column", ranking=None)).versions[-1]
    model = unpack(*pack(version)).served
    assert model.likelihood.at(model.columns.ids.find("c100")) == model.likelihood.at(-1)
    assert version.metrics["test"]["rmse"] < 0.7 * version.baseline["test"]["rmse"]


def test_a_model_of_interactions_lists_its_genre_for_a_new_row():
    model = train(replace(DATA, test=None, interactions=True), RECIPE).versions[-1].served
    scores = model.ranker.embedding.columns @ model.ranker.embedding.rows[model.rows.ids.find("r140")]
    assert {int(text[1:]) % 3 for text in model.columns.ids.texts(np.argsort(-scores)[:20])} == {140 % 3}
