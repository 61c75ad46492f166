"""Each warning's own advice, taken from its text, gives the right matrix or model."""

import json
import re
from urllib.parse import parse_qsl

import numpy as np
import pytest

from tests.support.api import finish
from tests.support.jobs import QUICK


def answers(*markers, top=5, shape=(40, 8)):
    draw = np.random.default_rng(0)
    grid = draw.integers(1, top + 1, shape).astype(float)
    return np.where(draw.random(shape) < 0.2, draw.choice(markers, shape), grid) if markers else grid


def beside(grid, field):
    return np.column_stack([grid, field])


def as_grid(grid):
    lines = [["name", *(f"q{k}" for k in range(grid.shape[1]))]]
    lines += [[f"p{k}", *("" if np.isnan(v) else f"{v:.10g}" for v in row)] for k, row in enumerate(grid)]
    return "".join(",".join(line) + "\n" for line in lines)


def as_triples(grid):
    cells = ((i, j, v) for (i, j), v in np.ndenumerate(grid) if not np.isnan(v))
    return "user,item,rating\n" + "".join(f"p{i},q{j},{v:.10g}\n" for i, j, v in cells)


def without(grid, *markers):
    return np.where(np.isin(grid, markers), np.nan, grid)


@pytest.fixture
def send(sqlite_client, name):
    count = iter(range(99))

    def upload(content, options=()):
        params = [("name", f"{name}-{next(count)}"), *options]
        return sqlite_client.post("/v1/matrices", params=params, content=content).raise_for_status().json()

    return upload


def advice(matrix):
    """The options that the warnings say to upload with."""
    details = " ".join(each["detail"] for each in matrix["warnings"])
    return [pair for query in re.findall(r"`(\w+=[^`]+)`", details) for pair in parse_qsl(query)]


AGES, INCOMES = np.arange(40) * 1.5 + 20, np.arange(40) * 1500 + 20_000
MARKED = {
    "two at the top": (answers(98, 99), [98, 99]),
    "three far apart": (answers(77, 88, 99), [77, 88, 99]),
    "one at each end": (answers(-99, 99, top=40), [-99, 99]),
    "negative ones": (answers(-1, -2, -9), [-1, -2, -9]),
    "just above a scale": (answers(8, 9), [8, 9]),
    "a long one": (answers(9999999), [9999999]),
    "hidden by an age": (beside(answers(99), AGES), [99]),
    "hidden by an income": (beside(answers(98, 99), INCOMES), [98, 99]),
    "one for each kind of column": (beside(answers(99), np.where(AGES < 25, 999, AGES)), [99, 999]),
    "zero for unrated": (answers(top=10) * (answers(top=3) == 1), [0]),
}


@pytest.mark.parametrize("spell", [as_grid, as_triples])
@pytest.mark.parametrize("case", MARKED)
def test_markers(send, case, spell):
    grid, markers = MARKED[case]
    options = advice(send(spell(grid)))
    assert sorted(options) == sorted(("missing", str(marker)) for marker in markers)
    mended = send(spell(grid), options)
    assert mended["entries"] == (~np.isnan(without(grid, *markers))).sum() and not advice(mended)


UNMARKED = {
    "right or wrong": (answers(top=3) == 1) * 1.0,
    "scores up to 99": 100 - answers(top=70),
    "ratings up to 9": answers(top=9),
    "a scale from -2": beside(answers(top=9) - 3, AGES),
    "one age of 99": beside(answers(), np.where(AGES == 20, 99, AGES)),
}


@pytest.mark.parametrize("case", UNMARKED)
def test_ordinary_values_get_no_advice(send, case):
    assert not advice(send(as_grid(UNMARKED[case])))


def test_a_table_is_warned_only_of_markers_within_its_columns(send):
    header, *lines = as_grid(beside(answers(99, shape=(40, 1)), INCOMES)).splitlines()
    table = "\n".join([f"{header},city", *(f"{line},{'abcde'[k % 5]}" for k, line in enumerate(lines))])
    matrix = send(table, [("layout", "table")])
    assert [each["code"] for each in matrix["warnings"]] == ["possible_missing_marker"]
    assert advice(matrix) == [("missing", "99")]


@pytest.mark.parametrize("marker", [99, np.nan])
def test_a_field_that_counts_its_lines_entries(send, marker):
    ratings = answers(marker, shape=(30, 20)) - 0.5 * (answers(marker, shape=(30, 20)) < 9)
    counts = (ratings < 9).sum(axis=1)
    right = send(as_grid(without(ratings, 99)))
    named = as_grid(beside(ratings, counts))
    assert send(named, advice(send(named)))["fingerprint"] == right["fingerprint"]
    bare = "\n".join(line.partition(",")[2] for line in as_grid(beside(counts, ratings)).splitlines()[1:])
    mended = send(bare, advice(send(bare)))
    assert (mended["entries"], mended["columns"]) == (right["entries"], 20)


UNHEEDED = {
    "all_values_equal": as_triples(without(answers(0, top=1), 0)),
    "heavy_tail": as_triples(np.random.default_rng(0).lognormal(3, 2, (60, 20)).round(1)),
    "column_ranges_differ": as_triples(beside(answers(), INCOMES)),
}


@pytest.mark.parametrize("code", UNHEEDED)
def test_a_job_warns_until_its_recipe_heeds_the_values(sqlite_client, send, code):
    path = f"/v1/matrices/{send(UNHEEDED[code])['name']}/train"

    def warned(**recipe):
        job = finish(sqlite_client, sqlite_client.post(path, json=QUICK | recipe))
        assert job["state"] == "succeeded"
        return {each["code"]: each["detail"] for each in job["warnings"]}

    detail = warned()[code]
    assert "q8" not in detail
    field, value = re.search(r'[Tt]rain with `(\w+)` set to ("\w+"|{})', detail).groups()
    assert code not in warned(**{field: json.loads(value)})
