"""A matrix keeps its reading: appends, fills and downloads go by it, and removed ids leave it."""

import re

import pytest

from tests.matrices.readers.grids import AGES, answers, as_grid, as_triples, beside
from tests.support.api import finish
from tests.support.jobs import QUICK

SURVEY = as_grid(beside(answers(99, shape=(40, 2)), AGES + 40))


@pytest.fixture
def send(sqlite_client, name):
    def post(content, path="", **options):
        where = f"/v1/matrices/{name}/{path}" if path else "/v1/matrices"
        options = options if path else {"name": name} | options
        return sqlite_client.post(where, params=options, content=content).raise_for_status().json()

    return post


def test_an_append_has_the_uploads_markers_in_the_uploads_fields(send):
    send(SURVEY)
    assert send("name,q0,q1,q2\nnew,99,3,99\n", "entries")["added"] == 2


def test_an_append_has_the_uploads_options(send):
    options = {"row_field": "b", "column_field": "c", "value_field": "a", "day_first": True, "decimal": ","}
    send("a;b;c;when\n1.234;x;y;01/02/2024\n3;x;z;01/02/2024\n", missing="3", **options)
    matrix = send("a;b;c;when\n2.500;v;y;01/03/2024\n3;v;z;01/03/2024\n", "entries")
    assert (matrix["added"], matrix["values"]["max"]) == (1, 2500)
    assert matrix["times"]["last"].startswith("2024-03-01")
    assert send('[["w", "y", 7]]', "entries")["added"] == 1


def test_a_value_of_the_matrix_is_no_marker_in_an_append(send):
    send(as_triples(100 - answers(top=98)))
    assert send(as_triples(answers(99)).replace("p", "n"), "entries")["added"] == 320


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize("grid", [answers(99), answers(top=9) * (answers(top=3) == 3)], ids=["99", "0"])
def test_a_download_of_doubtful_values_uploads_again_as_it_is(sqlite_client, send, name, grid, format):
    matrix = send(as_grid(grid), missing="none")
    download = sqlite_client.get(f"/v1/matrices/{name}/entries", params={"format": format}).content
    assert send(download, name=f"{name}-again")["fingerprint"] == matrix["fingerprint"]


def test_a_removed_column_leaves_the_reading(sqlite_client, send, name):
    send(SURVEY)
    answer = sqlite_client.post(f"/v1/matrices/{name}/remove", json={"whole_columns": ["q1"]})
    assert answer.json()["read_as"]["marker_fields"] == {"99": ["q0"]} and "q1" not in answer.text


def test_a_version_and_its_export_fill_as_the_upload_was_read(sqlite_client, send, name):
    send(SURVEY, layout="table")
    finish(sqlite_client, sqlite_client.post(f"/v1/matrices/{name}/train", json=QUICK))
    export = sqlite_client.get(f"/v1/models/{name}/export").content
    sqlite_client.post(f"/v1/models/{name}-copy/import", content=export).raise_for_status()
    for model in name, f"{name}-copy":
        answer = sqlite_client.post(f"/v1/models/{model}/fill", content="NAME,Q0,Q1,Q2\nnew,99,3,99\n")
        assert re.fullmatch(r"NAME,Q0,Q1,Q2\nnew,[1-5],3,99\n", answer.text)


def test_baskets_are_numbered_on(send):
    send("tea,rice\nrice\n", layout="baskets", header=False)
    assert send("rice,tea\ntea\nsoap,tea\n", "entries")["rows"] == 5
