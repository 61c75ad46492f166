"""Single and batch predictions."""

import math

import pytest

from tests.support.api import synthetic_entries, train, upload
from tests.support.jobs import QUICK, predict, refused

MODEL = "predictions"
PATH = f"/v1/models/{MODEL}/predict"
# Cut off at both ends, so that some predictions fall outside the range.
ENTRIES = [[row, column, min(max(value, 2), 4)] for row, column, value in synthetic_entries(60, 40)]
ENTRIES += [[196, 242, 3], ["007", "c1", 4], ["é & ü/+", "c1", 2]]
ENTRIES += [[f"once{k}", f"c{k}", 3] for k in range(40)]
ROWS, COLUMNS = zip(*((f"r{row}", f"c{column}") for row in range(60) for column in range(40)), strict=True)


@pytest.fixture(scope="module")
def api(sqlite_client):
    upload(sqlite_client, MODEL, ENTRIES)
    train(sqlite_client, MODEL, **QUICK, split={"validation": 0.2, "test": 0.2})
    return sqlite_client


def batch(api, rows, columns, **options):
    return api.post(PATH, json={"rows": rows, "columns": columns} | options).raise_for_status().json()


def test_an_integer_and_its_text_are_one_id_but_leading_zeros_make_another(api):
    answer = batch(api, [196, "196", "007", 7], ["242", 242, "c1", "c1"])
    assert answer["basis"] == ["factors", "factors", "factors", "column_bias"]
    assert answer["values"][0] == answer["values"][1] == pytest.approx(predict(api, MODEL, 196, 242)["value"])
    assert batch(api, [196, -196], [242, 242])["basis"] == ["factors", "column_bias"]


def test_an_id_is_found_whatever_its_escaping_spacing_or_unicode_form(api):
    answer = predict(api, MODEL, " e\u0301 & ü/+ ")
    assert (answer["row"], answer["basis"]) == ("é & ü/+", "factors")
    assert api.get(f"{PATH}?r%6Fw=%C3%A9+%26+%C3%BC/%2B&&column=c1").json() == answer
    assert batch(api, ["r1", " e\u0301 & ü/+ "], ["c1", "c1"])["values"][1] == pytest.approx(answer["value"])


@pytest.mark.parametrize(
    "row, column, basis",
    [("r1", "c1", "factors"), ("r1", "?", "row_bias"), ("?", "c1", "column_bias"), ("?", "?", "global_mean")],
)
def test_single_and_batch_agree_and_say_what_a_value_rests_on(api, row, column, basis):
    one, many = predict(api, MODEL, row, column, interval=0.9), batch(api, [row], [column], interval=0.9)
    assert (one["model"], one["version"], one["basis"], many["basis"]) == (MODEL, 1, basis, [basis])
    assert 2 <= one["lower"] < one["upper"] <= 4
    assert [one["lower"], one["value"], one["upper"]] == pytest.approx(
        many["lower"] + many["values"] + many["upper"]
    )
    assert set(predict(api, MODEL, row, column)) == {"model", "version", "row", "column", "value", "basis"}


def test_an_id_with_one_entry_is_known_whichever_part_that_entry_hashes_to(api):
    answer = batch(api, [f"once{k}" for k in range(40)], ["c1"] * 40, unknown="error")
    assert all(map(math.isfinite, answer["values"]))


def test_with_unknown_error_an_unknown_id_is_a_404_that_names_it(api):
    assert refused(api.get(f"{PATH}?row=zed&column=c1&unknown=error"), 404, "'zed'") == "row_not_found"
    assert refused(api.get(f"{PATH}?row=r1&column=zed&unknown=error"), 404, "'zed'") == "column_not_found"
    pairs = {"rows": ["r1", "r2"], "columns": ["c1", "zed"]}
    refused(api.post(f"{PATH}?unknown=error", json=pairs), 404, "column 'zed'")
    refused(api.post(PATH, json=pairs | {"unknown": "error"}), 404, "column 'zed'")


def test_values_are_clipped_to_the_matrixs_range_unless_asked_otherwise(api):
    free = batch(api, ROWS, COLUMNS, clip=False, interval=0.5)
    assert batch(api, ROWS, COLUMNS)["values"] == [min(max(value, 2), 4) for value in free["values"]]
    assert all(a <= b <= c for a, b, c in zip(free["lower"], free["values"], free["upper"], strict=True))
    top = free["values"].index(max(free["values"]))
    assert predict(api, MODEL, ROWS[top], COLUMNS[top])["value"] == 4
    assert predict(api, MODEL, ROWS[top], COLUMNS[top], clip=False)["value"] > 4


def test_an_interval_widens_with_its_level_and_for_a_thinly_observed_id(api):
    def width(row, level):
        answer = predict(api, MODEL, row, interval=level, clip=False)
        return answer["upper"] - answer["lower"]

    assert 0 < width("r1", 0.5) < width("r1", 0.9) < width("once1", 0.9)


def test_an_empty_batch_gives_empty_lists(api):
    assert batch(api, [], []) == {"model": MODEL, "version": 1, "values": [], "basis": []}


@pytest.mark.parametrize(
    "query, status, words",
    [
        ("", 422, "row:"),
        ("row=r1", 422, "column:"),
        ("row=%20&column=c1", 422, "row: an id must not be blank"),
        ("row=r1&colum=c1", 422, "'column'"),
        (f"row={'é' * 129}&column=c1", 413, "A2BAS_MAX_ID_BYTES is 256"),
        ("row=r1&column=c1&version=0", 422, "version:"),
        ("row=r1&column=c1&version=99999999999", 422, "version:"),
        ("row=r1&column=c1&version=7", 404, "version 7"),
        ("row=r1&column=c1&clip=maybe", 422, "clip:"),
        ("row=r1&column=c1&unknown=skip", 422, "unknown:"),
        ("row=r1&column=c1&interval=90", 422, "interval:"),
        ("row=r1&column=c1&interval=nan", 422, "interval:"),
        ("row=r1&column=c1&interval=wide", 422, "interval:"),
    ],
)
def test_a_bad_query_is_refused_by_its_cause(api, query, status, words):
    refused(api.get(f"{PATH}?{query}"), status, words)


@pytest.mark.parametrize(
    "body, status, words",
    [
        ({"rows": ["r1", "r2"]}, 422, "2 rows and 1 columns"),
        ({"rows": ["r1", " "], "columns": [1, 2]}, 422, "rows[1]: an id must not be blank"),
        ({"rows": [1.5]}, 422, "rows[0]"),
        ({"rows": [True]}, 422, "rows[0]"),
        ({"rows": [["r1"]]}, 422, "rows[0]"),
        ({"rows": "r1"}, 422, "rows:"),
        ({"rows": ["x" * 257]}, 413, "A2BAS_MAX_ID_BYTES"),
        ({"rows": [1] * 1_000_001}, 413, "A2BAS_MAX_BATCH_PAIRS is 1000000"),
        ({"intervals": 0.9}, 422, "intervals: unknown field"),
        ({"version": 2}, 422, "version is 1 in the query and 2 in the body"),
    ],
)
def test_a_bad_batch_is_refused_by_its_cause(api, body, status, words):
    refused(api.post(f"{PATH}?version=1", json={"rows": ["r1"], "columns": ["c1"]} | body), status, words)
