import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest

from tests.models.filling.tables import FILLABLE, KINDS, synthetic_table, with_blanks
from tests.support.api import finish, train, upload


def send(client, name, frame, path="fill", expect=200, **query):
    where = f"/v1/models/{name}/fill" if path == "fill" else f"/v1/matrices/{name}/entries"
    response = client.post(where, params=query, content=frame.to_csv(index=False))
    assert response.status_code == expect, response.text
    return response


def frame_of(response):
    return pd.read_csv(io.BytesIO(response.content))


@pytest.fixture(scope="module")
def birds(sqlite_client):
    content = with_blanks(synthetic_table())[0].to_csv(index=False)
    matrix = sqlite_client.post("/v1/matrices", params={"name": "birds", "layout": "table"}, content=content)
    assert matrix.status_code == 201, matrix.text
    return matrix.json(), train(sqlite_client, "birds")


def test_a_table_trains_by_column_and_reports_each_field(sqlite_client, birds):
    matrix, job = birds
    assert (matrix["kind"], matrix["rows"], matrix["columns"]) == ("table", 150, 7)
    assert (matrix["read_as"]["categories"], matrix["read_as"]["left_out"]) == (["kind"], ["name", "seen"])
    assert job["result"]["scale"] == "column"
    report = job["result"]["table"]
    assert sqlite_client.get("/v1/models/birds/versions/1").json()["table"] == report
    fields = {field["name"]: field for field in report["fields"]}
    assert list(fields) == FILLABLE and fields["kind"]["kind"] == "category"
    assert all(fields[name]["error"] < 0.6 * fields[name]["baseline"] for name in ("kind", "length", "mass"))
    assert 400 < fields["mass"]["baseline"] < 650
    assert fields["day"]["error"] == pytest.approx(fields["day"]["baseline"], rel=0.1)
    pair = {"row": "3", "column": f"kind={KINDS[1]}"}
    assert sqlite_client.get("/v1/models/birds/predict", params=pair).json()["basis"] == "factors"


def test_new_lines_are_filled_as_well_as_reported_and_their_intervals_hold(sqlite_client, birds):
    truth = synthetic_table(600, seed=7)
    frame, hidden = with_blanks(truth, seed=8)
    response = send(sqlite_client, "birds", frame, interval=0.9)
    assert (response.headers["x-filled"], response.headers["x-warnings"]) == (str(hidden.sum().sum()), "[]")
    answer, reported = frame_of(response), {own["name"]: own for own in birds[1]["result"]["table"]["fields"]}
    for name in ("length", "mass"):
        error = (answer[name] - truth[name])[hidden[name]].abs().mean()
        assert error == pytest.approx(reported[name]["mae"], rel=0.4)
        holds = truth[name].between(answer[f"{name}_lower"], answer[f"{name}_upper"])
        assert holds[~hidden[name]].all() and 0.8 < holds[hidden[name]].mean() < 0.98
    right, chance = (
        (answer["kind"] == truth["kind"])[hidden["kind"]],
        answer["kind_probability"][hidden["kind"]],
    )
    assert right.mean() > 0.85 and chance.mean() == pytest.approx(right.mean(), abs=0.08)


def test_what_the_version_cannot_use_or_fill_is_kept_and_named(sqlite_client, birds):
    text = "kind,length,colour,mass\nnew,41,red,\n,about 50,,3000\n"
    response = sqlite_client.post("/v1/models/birds/fill", content=gzip.compress(text.encode()))
    answer = frame_of(response)
    assert (answer["kind"][0], answer["length"][1], response.headers["x-left-blank"]) == (
        "new",
        "about 50",
        "1",
    )
    codes = {warning["code"] for warning in json.loads(response.headers["x-warnings"])}
    assert codes == {"unknown_levels", "unreadable_values", "unfilled_fields", "absent_fields"}


@pytest.mark.parametrize(
    ("content", "query", "code"),
    [
        ("a,b\n1,2\n3,\n", {}, "no_matching_fields"),
        ("mass,length\n", {}, "header_only"),
        ("mass,length\n1,2\n3,4\n5\n", {}, "short_line"),
        ("mass,mass_lower\n1,2\n,3\n", {"interval": 0.9}, "repeated_field"),
        ("mass,length\n1,2\n", {"id_field": "ring"}, "unknown_field"),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n", {}, "unsupported_format"),
    ],
)
def test_a_bad_table_is_refused(sqlite_client, birds, content, query, code):
    response = sqlite_client.post("/v1/models/birds/fill", params=query, content=content)
    assert (response.status_code, response.json()["code"]) == (422, code)


def test_an_export_fills_alike_and_a_damaged_one_is_refused(sqlite_client, birds, name):
    export, frame = (
        sqlite_client.get("/v1/models/birds/export").content,
        with_blanks(synthetic_table(20, 3))[0],
    )
    assert sqlite_client.post(f"/v1/models/{name}/import", content=export).status_code == 201
    assert send(sqlite_client, name, frame).content == send(sqlite_client, "birds", frame).content
    arrays = dict(np.load(io.BytesIO(export)))
    np.savez(damaged := io.BytesIO(), **arrays | {"filler/precisions": -arrays["filler/precisions"]})
    refusal = sqlite_client.post(f"/v1/models/{name}/import", content=damaged.getvalue())
    assert refusal.json()["code"] == "damaged_version"


def test_appended_lines_follow_the_stored_ones_and_may_bring_a_level(sqlite_client, name):
    first = synthetic_table(60)
    sqlite_client.post(
        "/v1/matrices", params={"name": name, "layout": "table"}, content=first.to_csv(index=False)
    )
    train(sqlite_client, name)
    more = synthetic_table(12, 2).assign(kind="giant", length=lambda frame: frame["length"] + 60)
    matrix = send(sqlite_client, name, more, "entries").json()
    assert (matrix["kind"], matrix["rows"], matrix["columns"], matrix["overwritten"]) == ("table", 72, 8, 0)
    triple = sqlite_client.post(f"/v1/matrices/{name}/entries", json={"entries": [["0", "mass", 4000]]})
    assert triple.json()["overwritten"] == 1
    job = finish(sqlite_client, sqlite_client.post(f"/v1/models/{name}/update", json={"promote": True}))
    assert job["state"] == "succeeded"
    assert set(frame_of(send(sqlite_client, name, more.assign(kind=None)))["kind"]) == {"giant"}


def test_a_model_of_any_matrix_fills_a_grid_by_fold_in(sqlite_client, name):
    upload(sqlite_client, name)
    train(sqlite_client, name)
    known = {"c0": 3.25, "c1": 2.5, "c2": 4.0}
    answer = frame_of(send(sqlite_client, name, pd.DataFrame([{"who": "new", **known, "c3": None}])))
    folded = sqlite_client.post(f"/v1/models/{name}/fold-in", json={"known": known, "columns": ["c3"]}).json()
    assert answer["c3"][0] == round(folded["values"][0], 2)
