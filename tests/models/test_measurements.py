"""Symmetric matrices and repeated measurements, over HTTP."""

import io
import uuid

import numpy as np
import pytest
from scipy.io import mmread

from tests.core.test_measurements import DISTANCES, HOSTS, KNOWN
from tests.matrices.test_erasure import traces
from tests.models.test_follow import Shop
from tests.support.api import train
from tests.support.jobs import QUICK, refused, succeed

PAIRS = [[HOSTS[a], HOSTS[b], round(DISTANCES[a, b], 3)] for a, b in np.argwhere(KNOWN)]
GRID = ",a,b,c\na,0,5,7\nb,5,0,\nc,7,,0\n"
MTX = "%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n2 1 4.5\n3 1 2\n3 3 1\n"


def text_of(lines, header="from,to,value"):
    return header + "\n" + "".join(",".join(map(str, line)) + "\n" for line in lines)


def send(client, name, text, **options):
    return client.post("/v1/matrices", params={"name": name} | options, content=text)


def stored(client, name, text, **options):
    return send(client, name, text, **options).raise_for_status().json()


@pytest.mark.parametrize(
    ("text", "options", "symmetric", "entries", "ids"),
    [
        (GRID, {}, True, 5, 3),
        (GRID, {"symmetric": False}, False, 7, 3),
        (GRID.replace("c,7", "c,8"), {}, False, 7, 3),
        (",a,b,c\na,,,\nb,5,,\nc,7,2,\n", {"symmetric": True}, True, 3, 3),
        (MTX, {}, True, 3, 3),
        (MTX, {"symmetric": False}, False, 5, 3),
        ("row,column,value\na,b,1\nb,a,1\nc,a,2\na,c,2\n", {}, False, 4, 3),
        ("row,column,value\na,b,1\nb,a,1\nc,a,2\na,c,2\n", {"symmetric": True}, True, 2, 3),
    ],
)
def test_a_file_is_symmetric_if_it_shows_it_or_is_said_to_be(
    sqlite_client, name, text, options, symmetric, entries, ids
):
    found = stored(sqlite_client, name, text, **options)
    counts = [found[key] for key in ("symmetric", "entries", "observations", "rows", "columns")]
    assert counts == [symmetric, entries, entries, ids, ids] and not found["warnings"]
    assert sum(found["distribution"]["values"]["counts"]) == entries


def test_a_pair_is_one_entry_in_every_change(client, name):
    shop = Shop(client, name)
    found = stored(
        client, name, "row,column,value\na,b,1\nb,a,3\nc,a,2\nc,d,9\n", symmetric=True, duplicates="mean"
    )
    assert (found["entries"], found["values"]["min"], found["warnings"][0]["count"]) == (3, 2, 1)
    added = shop.change("entries", json={"entries": [["a", "c", 4], ["e", "a", 5], ["e", "e", 0]]}).json()
    assert (added["entries"], added["added"], added["overwritten"], added["rows"]) == (5, 2, 1, 5)
    shop.send(["b", "a", 6], ["a", "b", 7], ["d", "e", 8])
    assert shop.change("remove", json={"pairs": [["a", "e"]]}).json()["removed"]["entries"] == 1
    gone = shop.change("remove", json={"whole_columns": ["d"]}).json()
    assert gone["removed"] == {"rows": 1, "columns": 1, "entries": 2}
    fresh = stored(client, f"{name}-fresh", "row,column,value\nb,a,7\nc,a,4\ne,e,0\n", symmetric=True)
    assert [gone[key] for key in ("fingerprint", "values", "entries")] == [
        fresh[key] for key in ("fingerprint", "values", "entries")
    ]
    route = f"/v1/matrices/{name}/entries"
    assert refused(client.post(route, params={"symmetric": False}, content=GRID), 422) == "symmetry_mismatch"
    replaced = shop.change(
        "entries", params={"mode": "replace"}, content=text_of(PAIRS[:9], "row,column,value")
    )
    assert replaced.json()["symmetric"] and replaced.json()["entries"] == 9


@pytest.mark.parametrize("format", ["csv", "parquet", "mtx"])
def test_a_download_has_each_pair_once_and_uploads_as_it_was(sqlite_client, name, format):
    first = stored(sqlite_client, name, "row,column,value\n3,1,2\n2,10,4\n1,2,5\n3,3,1\n", symmetric=True)
    content = sqlite_client.get(f"/v1/matrices/{name}/entries", params={"format": format}).content
    again = stored(sqlite_client, f"{name}-again", content)
    assert (again["fingerprint"], again["symmetric"], again["entries"]) == (first["fingerprint"], True, 4)
    if format == "mtx":
        assert b"\n10 2 4" in content and mmread(io.BytesIO(content)).nnz == 7


def test_a_pair_has_one_answer_in_lists_following_and_erasure(sqlite_server, sqlite_client, name):
    shop, person = Shop(sqlite_client, name), f"host-{uuid.uuid4().hex}"
    lines = [*PAIRS, *([host, person, 3] for host in HOSTS[:9])]
    stored(sqlite_client, name, text_of(lines, "row,column,value"), symmetric=True)
    places = {host: {"far": round(DISTANCES[k].mean(), 1)} for k, host in enumerate(HOSTS)}
    shop.change("attributes/rows", "PUT", json=places | {"planned": {"far": 9}})
    train(sqlite_client, name, **QUICK, ranking=None)

    def assert_one_answer(a, b):
        there, back = (shop.predict(*pair, interval=0.9) for pair in ((a, b), (b, a)))
        assert all(there[key] == pytest.approx(back[key], rel=1e-5) for key in ("value", "lower", "upper"))
        return there["value"]

    before = assert_one_answer("h1", "h2")
    assert assert_one_answer("h1", "planned") != assert_one_answer("h1", "a stranger")
    nearest = shop.listed(row="h5", order="lowest", exclude_known=False)
    assert "h5" not in nearest and len(nearest) == len(HOSTS) + 1
    partners = {a if b == "h5" else b for a, b, _ in lines if "h5" in (a, b)}
    assert set(shop.listed(row="h5")) == set(nearest) - partners

    shop.follow(entries=True)
    shop.send(["h2", "h1", before + 5], ["new", "h1", 2], ["h3", "new", 4])
    assert assert_one_answer("h1", "h2") > before and assert_one_answer("new", "h7")
    assert "new" not in shop.listed(row="h3") + shop.listed(row="new")

    succeed(sqlite_client, f"matrices/{name}/erase", whole_rows=[person])
    assert not [place for place in traces(sqlite_server, person) if "sqlite3" not in place]
    assert shop.predict("h1", person)["basis"] == "row_bias"


def test_a_following_model_takes_in_each_measurement(sqlite_client, name):
    shop, random = Shop(sqlite_client, name), np.random.default_rng(0)
    lines = [
        [a, b, round(value + random.normal(0, 0.3), 3), 1_700_000_000 + 60 * slot]
        for slot in range(5)
        for a, b, value in PAIRS[::3]
    ]
    stored(sqlite_client, name, text_of(lines, "row,column,value,time"))
    assert "own observations" in train(sqlite_client, name, **QUICK)["result"]["chosen"]
    a, b, value = PAIRS[0]
    trained = shop.predict(a, b, interval=0.9)
    assert trained["lower"] < value < trained["upper"] < value + 1.5
    listed = shop.ask("recommend", row=a, by="value", exclude_known=False, n=99)["items"]
    values = [item["value"] for item in listed]
    assert values == sorted(values, reverse=True) and trained["value"] in values

    shop.follow(entries=True)
    shop.send([a, b, value + 6])
    assert shop.predict(a, b)["value"] == pytest.approx(value, abs=0.7)
    shop.send(*([a, b, value + 6] for _ in range(9)), *([f"new{k}", b, 3] for k in range(70)))
    assert shop.predict(a, b)["value"] == pytest.approx(value + 6, abs=0.3)
    shop.change("revert", json={"revision": 1})
    assert shop.predict(a, b, interval=0.9)["value"] == trained["value"]

    export = shop.get("export").content
    sqlite_client.post(f"/v1/models/{name}-copy/import", content=export).raise_for_status()
    assert Shop(sqlite_client, f"{name}-copy").predict(a, b, interval=0.9)["upper"] == trained["upper"]
