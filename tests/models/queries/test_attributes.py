"""Answers from a version that has attributes."""

import io

import numpy as np
import pytest

from tests.models.queries.conftest import Trained
from tests.models.queries.test_transfer import edited, saved, with_manifest
from tests.support.catalogue import COLUMNS, NEW_COLUMN, OLD, exported, year


@pytest.fixture(scope="module")
def export():
    return exported()


@pytest.fixture(scope="module")
def model(sqlite_client, export):
    response = sqlite_client.post("/v1/models/catalogue/import", content=export)
    assert response.status_code == 201, response.text
    return Trained(sqlite_client, "catalogue", {(row, column): value for row, column, value in OLD})


def numbers(answer):
    return [int(item["id"][1:]) for item in answer["items"]]


def test_every_way_of_predicting_says_when_it_rests_on_attributes(model):
    rows, columns = ["r1", "r1", "r140", "r140", "nobody"], ["c2", "c100", "c2", "nothing", "c100"]
    expected = ["factors", "attributes", "attributes", "row_bias", "column_bias"]
    batch = model.predict(rows, columns)
    singles = [
        model.client.get("/v1/models/catalogue/predict", params={"row": row, "column": column}).json()
        for row, column in zip(rows, columns, strict=True)
    ]
    inputs = [
        {"name": name, "shape": [5], "datatype": "BYTES", "data": data}
        for name, data in (("row", rows), ("column", columns))
    ]
    inferred = model.client.post(
        "/v2/models/catalogue/infer", json={"inputs": inputs, "outputs": [{"name": "basis"}]}
    )
    assert (
        batch["basis"]
        == [one["basis"] for one in singles]
        == inferred.json()["outputs"][0]["data"]
        == expected
    )
    model.predict(["r140"], ["c100"], unknown="error")


@pytest.mark.parametrize("by", ["relevance", "value"])
def test_a_row_with_only_attributes_gets_a_list_of_its_own(model, by):
    answer = model.ask("recommend", {"row": "r140", "by": by, "explain": True})
    assert answer["basis"] == "attributes" and {k % 3 for k in numbers(answer)} == {140 % 3}
    assert model.ask("recommend", {"row": "r140", "by": by, "known": {"c2": 4}})["basis"] == "fold_in"


def test_by_value_guesses_come_last_unless_they_are_named(model):
    question = {"row": "r1", "by": "value", "n": COLUMNS, "clip": False}
    answer = model.ask("recommend", question)
    marks = [item.get("basis") == "attributes" for item in answer["items"]]
    assert marks == [k >= NEW_COLUMN for k in numbers(answer)] == sorted(marks) and len(marks) == COLUMNS
    assert model.ask("recommend", question | {"offset": 90, "n": 10})["items"] == answer["items"][90:100]
    named = model.ask("recommend", question | {"candidates": [item["id"] for item in answer["items"]]})
    assert named["items"] == sorted(answer["items"], key=lambda item: -item["value"]) != answer["items"]
    lines = model.client.get("/v1/models/catalogue/recommendations?by=value").text.splitlines()
    assert [int(line.split(",")[2][1:]) for line in lines if line.startswith("r1,")] == numbers(answer)[:10]


def test_a_new_column_is_similar_to_its_genre_and_can_be_listed(model):
    assert {k % 3 for k in numbers(model.ask("similar", {"column": "c100"}))} == {100 % 3}
    newest = model.ask(
        "recommend", {"row": "r1", "candidates": [f"c{k}" for k in range(NEW_COLUMN, COLUMNS)], "n": 8}
    )
    assert {k % 3 for k in numbers(newest)} == {1}


@pytest.mark.parametrize(
    ("where", "keeps"),
    [
        ({"genres": "Short"}, lambda k: k % 4 == 0),
        ({"genres": ["Comedy", "Short"]}, lambda k: k % 3 == 0 or k % 4 == 0),
        (
            {"year": {"gt": 1970, "lte": 1997}, "genres": "Drama"},
            lambda k: 1970 < year(k) <= 1997 and k % 3 == 1 != k,
        ),
        ({"year": [1984, 1971.0]}, lambda k: year(k) in (1984, 1971)),
        ({"year": {"gt": "1971-06-30", "lt": "1973"}}, lambda k: year(k) == 1972),
        ({"title": "Film № 100"}, lambda k: k == 100),
        ({"year": 10**30}, lambda k: False),
        ({"genres": []}, lambda k: False),
    ],
)
def test_where_keeps_just_the_ids_that_match(model, where, keeps):
    expected = [k for k in range(1, COLUMNS) if keeps(k)]
    for by in ("relevance", "value"):
        question = {"where": where, "n": COLUMNS, "by": by}
        assert sorted(numbers(model.ask("recommend", question | {"row": "r1"}))) == expected
        assert sorted(numbers(model.ask("similar", question | {"columns": ["c0"]})["lists"][0])) == expected


def test_a_level_that_nobody_has_gives_an_empty_list_and_a_warning(model):
    answer = model.ask("similar", {"row": "r1", "where": {"club": "Comedies"}})
    assert answer["items"] == [] and answer["warnings"] == [
        {"code": "unknown_level", "detail": 'No row has "Comedies" for club.'}
    ]


@pytest.mark.parametrize(
    ("route", "body", "cause"),
    [
        ("recommend", {"where": {"club": "Drama"}}, "They have title, genres, year"),
        ("recommend", {"include": ["name"]}, "no attribute 'name'"),
        ("recommend", {"where": {"year": "nan"}}, "is not a number"),
        ("recommend", {"where": {"year": {"gte": True}}}, "is not a number"),
        ("recommend", {"where": {"year": {"after": 1990}}}, "gte, gt, lte, lt"),
        ("recommend", {"where": {"year": {}}}, "gte, gt, lte, lt"),
        ("recommend", {"where": {"genres": {"gte": 1}}}, "can be compared"),
        ("recommend", {"where": {"genres": [["Drama"]]}}, "is not text"),
        ("recommend", {"where": {"genres": None}}, "is not text"),
        ("fold-in", {"attributes": {"year": [1990]}}, "attributes.year"),
        ("fold-in", {"attributes": {"title": ["a", "b"]}}, "attributes.title"),
        ("fold-in", {"attributes": {"club": "Drama"}}, "no attribute 'club'"),
    ],
)
def test_a_wrong_field_or_type_is_refused_by_name(model, route, body, cause):
    assert cause in model.ask(route, body | {"rows": ["r1"]}, 422)["detail"]


def test_include_gives_each_kind_in_its_own_type(model):
    question = {"candidates": ["c0", "c1", "c4"], "include": ["title", "genres", "year"]}
    items = model.ask("similar", question | {"column": "c2"})["items"]
    assert {item["id"]: item["attributes"] for item in items} == {
        "c0": {"title": None, "genres": None, "year": None},
        "c1": {"title": "Film № 1", "genres": ["Drama"], "year": None},
        "c4": {"title": "Film № 4", "genres": ["Drama", "Short"], "year": 2008},
    }
    [item] = model.ask("recommend", {"known": {"c4": 4}, "n": 1, "explain": True, "include": ["year"]})[
        "items"
    ]
    assert [reason["attributes"] for reason in item["because"]] == [{"year": 2008}]


def test_folding_in_attributes_gives_what_a_stored_id_with_them_gets(model):
    question = {"rows": ["r1", "r2", "nobody"], "interval": 0.9}
    own = {"genres": "Drama|Short", "year": year(100), "title": "New"}
    folded, stored = (
        model.ask("fold-in", question | {"attributes": own}),
        model.predict(**question, columns=["c100"] * 3),
    )
    assert folded["basis"] == stored["basis"] and "warnings" not in folded
    for name in ("values", "lower", "upper"):
        assert folded[name] == pytest.approx(stored[name], abs=1e-4)
    alone, both = (
        model.ask("fold-in", question | {"known": {"r3": 1.2}} | more) for more in ({}, {"attributes": own})
    )
    # r1 likes dramas and r2 does not, which one low rating cannot tell.
    gaps = [answer["values"][0] - answer["values"][1] for answer in (alone, both)]
    assert both["basis"][0] == "fold_in" and gaps[1] > max(gaps[0], 0) + 0.3


def test_a_version_lists_its_fields_and_an_export_keeps_them(model, export):
    version = model.client.get("/v1/models/catalogue/versions/1").json()
    assert version["attributes"]["rows"] == [{"name": "club", "kind": "category"}]
    again = np.load(io.BytesIO(model.client.get("/v1/models/catalogue/export").content))
    for name, array in np.load(io.BytesIO(export)).items():
        assert name == "manifest" or np.array_equal(array, again[name])


def without_attributes(manifest):
    return {"parts": [part for part in manifest["parts"] if part != "attributes"]}


def other_ids(export):
    arrays = dict(np.load(io.BytesIO(export)))
    moved = {name.replace("rows", "columns"): array for name, array in arrays.items() if "rows/attr" in name}
    return with_manifest(
        saved(arrays | moved), lambda old: {"attributes": {"columns": old["attributes"]["rows"]}}
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: edited(file, {"columns/attributes/0/ids/text": lambda text: text | 128}), "not UTF-8"),
        (lambda file: edited(file, {"columns/attributes/1/ids/hashes": np.flip}), "hashes"),
        (lambda file: edited(file, {"rows/attributes/0/codes": lambda codes: codes + 1}), "does not fit"),
        (lambda file: edited(file, {"served/rows/counts": np.zeros_like}), "counts"),
        (other_ids, "that it lacks"),
        (lambda file: with_manifest(file, without_attributes), "disagree"),
        (lambda file: with_manifest(file, lambda _: {"attributes": {}}), "disagree"),
        (lambda file: with_manifest(file, lambda _: {"attributes": {"rows": 3}}), "cannot be read"),
        (
            lambda file: with_manifest(file, lambda old: without_attributes(old) | {"attributes": [{}]}),
            "disagree",
        ),
    ],
)
def test_damaged_attributes_are_refused(model, export, damage, cause):
    response = model.client.post("/v1/models/catalogue-damaged/import", content=damage(export))
    assert response.status_code == 422 and cause in response.json()["detail"]
