"""Recommend and similar, through HTTP."""

import pytest

from tests.support.api import finish, synthetic_entries, train, upload

ROWS = ["196", *(f"r{k}" for k in range(60))]
COLUMNS = [f"c{k}" for k in range(40)]


def ids(answer):
    return [item["id"] for item in answer["items"]]


@pytest.mark.parametrize("order", ["highest", "lowest"])
@pytest.mark.parametrize("axis", ["row", "column"])
def test_recommendations_are_the_best_predictions_of_what_is_not_known(trained, axis, order):
    pairs = [("r3", column) for column in COLUMNS] if axis == "row" else [(row, "c3") for row in ROWS]
    pairs = [pair for pair in pairs if pair not in trained.entries]
    scores = trained.predict(*zip(*pairs, strict=True), clip=False)["values"]
    best = [pair for _, pair in sorted(zip(scores, pairs, strict=True), reverse=order == "highest")]
    answer = trained.ask("recommend", {axis: f"{axis[0]}3", "order": order, "n": 1000}, interval=0.9)
    assert (answer["model"], answer["version"], answer["basis"]) == (trained.name, 1, "factors")
    assert ids(answer) == [pair[axis == "row"] for pair in best]
    expected = trained.predict(*zip(*best, strict=True), interval=0.9)
    for field, column in (("value", "values"), ("lower", "lower"), ("upper", "upper")):
        assert [item[field] for item in answer["items"]] == pytest.approx(expected[column], abs=1e-5)


def test_exclusions_candidates_and_min_entries_shorten_the_list_and_nothing_pads_it(trained):
    body = {"row": "r3", "exclude_known": False, "candidates": ["c1", "c2", "c2", "c3", "nothing"]}
    answer = trained.ask("recommend", body | {"exclude": ["c3", "other"]})
    assert sorted(ids(answer)) == ["c1", "c2"]
    assert [each["code"] for each in answer["warnings"]] == ["unknown_ids"]
    assert ids(trained.ask("recommend", {"row": "r3", "candidates": []})) == []
    assert ids(trained.ask("recommend", {"row": "r3", "min_entries": 61})) == []
    everyone = {"column": "c2", "n": 99, "exclude_known": False}
    assert set(ids(trained.ask("recommend", everyone | {"min_entries": 2}))) == set(ROWS) - {"196"}


def test_an_id_is_the_same_as_a_number_or_as_text(trained):
    answer = trained.ask("recommend", {"row": 196})
    assert answer["basis"] == "factors" and len(answer["items"]) == 10
    assert answer == trained.ask("recommend", {"row": " 196"})


def test_an_unknown_row_gets_what_is_best_for_anyone_or_a_404(trained):
    answer = trained.ask("recommend", {"row": "nobody", "n": 1})
    assert answer["basis"] == "column_bias"
    assert answer["items"][0]["value"] == pytest.approx(
        max(trained.predict(["nobody"] * 40, COLUMNS)["values"])
    )
    assert trained.ask("recommend", {"column": "nothing"})["basis"] == "row_bias"
    assert "nobody" in trained.ask("recommend", {"row": "nobody"}, 404, unknown="error")["detail"]
    assert "nobody" in trained.ask("similar", {"row": "nobody"}, 404)["detail"]


@pytest.mark.parametrize("row", [None, "r3"])
def test_newest_entries_are_folded_in_over_the_rows_stored_ones(trained, row):
    stored = trained.row(row)
    newest = {next(iter(trained.row("r3"))): 1, next(c for c in COLUMNS if c not in trained.row("r3")): 5}
    answer = trained.ask("recommend", {"row": row, "known": newest, "n": 99})
    assert answer["basis"] == "fold_in"
    assert set(ids(answer)) == set(COLUMNS) - stored.keys() - newest.keys()
    folded = trained.ask("fold-in", {"known": stored | newest, "columns": ids(answer)})
    assert [item["value"] for item in answer["items"]] == pytest.approx(folded["values"], abs=1e-5)


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("recommend", {"row": "r1", "column": "c1"}, 422, "not both"),
        ("recommend", {"row": "r1", "n": 0}, 422, "n:"),
        ("recommend", {"row": "r1", "n": 10_001}, 413, "A2BAS_MAX_N"),
        ("recommend", {"row": "x" * 257}, 413, "A2BAS_MAX_ID_BYTES"),
        ("recommend", {"row": "r1", "exclude": [None]}, 422, "exclude[0]"),
        ("recommend", {"row": "r1", "excluded": []}, 422, "unknown field"),
        ("recommend", {"row": "r1", "version": 2}, 422, "version"),
        ("recommend", {"known": {"c1": 1e39}}, 422, "known"),
        ("similar", {}, 422, "either row or column"),
        ("fold-in", {"known": {"c1": 1}}, 422, "either columns"),
        ("fold-in", {"known": {"c1": True}, "columns": []}, 422, "known"),
    ],
)
def test_a_bad_question_is_refused_by_its_cause(trained, route, body, status, cause):
    assert cause in trained.ask(route, body, status, version=1)["detail"]


def test_after_an_update_old_ids_keep_their_meaning_and_similar_knows_the_new(sqlite_client, name):
    def nearest(**params):
        return sqlite_client.post(
            f"/v1/models/{name}/similar", json={"column": "c5", "n": 99}, params=params
        ).json()

    entries = synthetic_entries(80, 30, density=0.8)
    upload(sqlite_client, name, entries)
    train(sqlite_client, name, factors=2, regularization=0.02)
    before = nearest()
    assert set(ids(before)) == set(COLUMNS[:30]) - {"c5"}
    twin = [[row, "twin", value] for row, column, value in entries if column == "c5"]
    sqlite_client.post(f"/v1/matrices/{name}/entries", json={"entries": twin}).raise_for_status()
    finish(sqlite_client, sqlite_client.post(f"/v1/models/{name}/update", json={"promote": True}))
    cosines = {item["id"]: item["value"] for item in nearest()["items"]}
    assert cosines["twin"] > 0.98
    assert all(cosines[item["id"]] == pytest.approx(item["value"], abs=0.3) for item in before["items"])
    assert nearest(version=1) == before
