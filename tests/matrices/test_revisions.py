"""Appending, replacing, removing and reverting."""

import csv
import pickle
import random
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import numpy as np
import pytest
from sqlalchemy import func, select

from app.matrices import store
from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.delta import MOST_SEGMENTS
from app.matrices.revisions.publisher import Publisher
from app.matrices.revisions.stored import StoredMatrix
from app.settings import Settings
from app.storage.tables import chunks
from core.data.hashing import fingerprint
from core.matrix import Matrix
from tests.support.api import synthetic_entries, train, upload
from tests.support.processes import wait_until

pytestmark = pytest.mark.release_on_postgres


def change(client, name, route, body, **params):
    response = client.post(f"/v1/matrices/{name}/{route}", json=body, params=params)
    assert response.status_code == 200, response.text
    return response.json()


def revisions_of(client, name):
    return [item["revision"] for item in client.get(f"/v1/matrices/{name}/revisions").json()["items"]]


def opened(server, name):
    with server.database.read() as connection:
        return StoredMatrix.open(server.database, store.find_revision(connection, name).id)


def triples(entries):
    return [[*pair, value] for pair, value in entries.items()]


def test_an_append_counts_what_it_added_and_overwrote(client, name):
    upload(client, name, [["a", "x", 1], ["b", "x", 9]])
    matrix = change(client, name, "entries", {"entries": [["b", "x", 2], ["c", "y", 3], ["a", "y", 4]]})
    assert [matrix[field] for field in ("revision", "added", "overwritten", "entries")] == [2, 2, 1, 4]
    assert matrix["values"]["max"] == 4
    lines = client.get(f"/v1/matrices/{name}/entries").text.splitlines()[-4:]
    assert [(a, b, float(c)) for a, b, c in csv.reader(lines)] == [
        ("a", "x", 1),
        ("a", "y", 4),
        ("b", "x", 2),
        ("c", "y", 3),
    ]


def test_a_revert_undoes_a_replacement_as_a_new_revision(client, name):
    first = upload(client, name)
    assert change(client, name, "entries", {"entries": [["a", "x", 1]]}, mode="replace")["entries"] == 1
    reverted = change(client, name, "revert", {"revision": 1})
    assert (reverted["revision"], reverted["fingerprint"]) == (3, first["fingerprint"])
    assert client.delete(f"/v1/matrices/{name}/revisions/1").status_code == 204
    assert client.get(f"/v1/matrices/{name}/entries").text.count("\nr") >= first["entries"]
    assert (
        client.post(f"/v1/matrices/{name}/revert", json={"revision": 1}).json()["code"]
        == "revision_not_found"
    )
    assert client.delete(f"/v1/matrices/{name}/revisions/3").json()["code"] == "revision_is_newest"


def test_a_removal_counts_what_went_and_says_what_it_did_not_find(client, name):
    upload(client, name, [[1, "x", 1], [1, "y", 2], [2, "x", 3], [3, "x", 4], [3, "z", 5], [4, "z", 5]])
    matrix = change(client, name, "remove", {"whole_rows": [1, "nobody"], "pairs": [["3", "x"], [2, "z"]]})
    assert matrix["removed"] == {"rows": 1, "columns": 1, "entries": 3}
    assert [(each["code"], each["count"]) for each in matrix["warnings"]] == [("unknown_ids", 1)]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({}, "Nothing to remove"),
        ({"whole_columns": ["x"]}, "every entry"),
        ({"pairs": [["a"]]}, "pairs"),
        ({"whole_rows": [1.5]}, "whole_rows"),
        ({"rows": ["a"]}, "unknown field"),
    ],
)
def test_a_bad_removal_changes_nothing(sqlite_client, name, body, cause):
    upload(sqlite_client, name, [["a", "x", 1], ["b", "x", 2]])
    response = sqlite_client.post(f"/v1/matrices/{name}/remove", json=body)
    assert response.status_code == 422 and cause in response.json()["detail"]
    assert revisions_of(sqlite_client, name) == [1]


def test_indices_of_another_base_are_not_appended(sqlite_client, name):
    sqlite_client.post(
        "/v1/matrices", params={"name": name, "id_field": "none", "header": False}, content="1,2\n3,\n"
    ).raise_for_status()
    market = "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 2 4\n"
    response = sqlite_client.post(f"/v1/matrices/{name}/entries", content=market)
    assert (response.status_code, response.json()["code"]) == (422, "index_base_mismatch")


def test_small_appends_at_once_all_land(client, name):
    upload(client, name, [["a", "x"]])
    with ThreadPoolExecutor(8) as pool:
        answers = list(
            pool.map(lambda _: change(client, name, "entries", {"entries": [["a", "x"]]}), range(16))
        )
    assert sorted(answer["revision"] for answer in answers) == list(range(2, 18))
    assert client.get(f"/v1/matrices/{name}").json()["values"]["max"] == 17


def test_a_change_that_was_overtaken_is_not_passed_again(server, client, name):
    def attempt(base):
        bases.append(base.number)
        rival = pool.submit(change, client, name, "entries", {"entries": [[len(bases), "x", 1]]})
        # The first rival overtakes. The second must still be waiting when this gives up on it.
        wait([rival], timeout=60 if len(bases) == 1 else 1)
        with server.database.read() as connection:
            segments = store.segment_ids(connection, base.id)
        draft = store.Draft("append", base.rows, base.columns, base.entries, base.summary)
        return publisher.publish(name, base, draft, segments, None)

    upload(client, name, [["a", "x", 1]])
    bases, publisher = [], Publisher(server.database, Settings())
    with ThreadPoolExecutor(1) as pool:
        assert publisher.on_newest(name, attempt).number == 3
    assert (bases, revisions_of(client, name)) == ([1, 2], [1, 2, 3, 4])


def test_with_every_upload_slot_taken_a_small_append_lands_and_a_large_one_is_refused(
    sqlite_server, sqlite_client, name
):
    def send(lines):
        return sqlite_client.post(f"/v1/matrices/{name}/entries", content="a,x,1\n" * lines).status_code

    upload(sqlite_client, name)
    with ExitStack() as stalled:
        for _ in range(Settings().max_concurrent_uploads):
            connection = stalled.enter_context(socket.create_connection(("127.0.0.1", sqlite_server.port)))
            connection.sendall(b"POST /v1/matrices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
        sqlite_client.get("/v1/matrices")  # by its answer, the server has met the stalled uploads
        assert (send(12_000), send(1)) == (429, 200)
    wait_until(lambda: send(12_000) == 200)


def test_any_run_of_changes_gives_the_matrix_that_one_upload_would(server, client, name):
    draw = random.Random(7)
    entries = {(row, column): value for row, column, value in synthetic_entries(12, 8)}
    upload(client, name, triples(entries))
    longest = 0
    for step in range(45):
        if step in (4, 40):
            row = draw.choice(list(entries))[0]
            described = change(client, name, "remove", {"whole_rows": [row]})
            entries = {pair: value for pair, value in entries.items() if pair[0] != row}
        elif step % 3 == 2:
            rows, columns = (Counter(side) for side in zip(*entries, strict=True))
            pair = draw.choice([(a, b) for a, b in entries if rows[a] > 1 and columns[b] > 1])
            described = change(client, name, "remove", {"pairs": [pair]})
            del entries[pair]
        else:
            new = {(f"r{draw.randrange(16)}", f"c{draw.randrange(10)}"): draw.random() * 9 for _ in range(4)}
            described = change(client, name, "entries", {"entries": triples(new)})
            assert described["overwritten"] == len(new.keys() & entries.keys())
            entries |= new
        if step % 4:
            continue
        stored = pickle.loads(pickle.dumps(opened(server, name)))
        expected = Matrix.from_triples(*zip(*triples(entries), strict=True))
        assert (stored.rows.texts(), stored.columns.texts()) == (
            expected.rows.texts(),
            expected.columns.texts(),
        )
        assert stored.entry_count == len(entries)
        assert all(all(map(np.array_equal, stored.block(i, j), expected.block(i, j))) for i, j in BLOCKS)
        total = sum(fingerprint(expected.rows, expected.columns, block) for block in expected.blocks)
        assert described["fingerprint"] == f"{total % 2**64:016x}"
        longest = max(longest, len(stored.segments))
    assert MOST_SEGMENTS // 2 <= longest < 2 * MOST_SEGMENTS
    fresh = upload(client, f"{name}-fresh", triples(entries))
    for field in ("rows", "columns", "entries", "fingerprint", "distribution"):
        assert described[field] == fresh[field]
    assert described["values"] == pytest.approx(fresh["values"])


def test_an_append_writes_in_proportion_to_its_own_size(sqlite_server, sqlite_client, name):
    def stored_bytes(segment):
        with sqlite_server.database.read() as connection:
            size = func.sum(func.length(chunks.c.data))
            return connection.scalar(select(size).where(chunks.c.bundle_id == segment.bundle_id))

    lines = "".join(f"user{k % 20011},item{k % 997},{k % 101 / 10}\n" for k in range(100_000))
    sqlite_client.post("/v1/matrices", params={"name": name}, content=lines).raise_for_status()
    [base] = opened(sqlite_server, name).segments
    for step in range(MOST_SEGMENTS + 2):
        change(
            sqlite_client, name, "entries", {"entries": [[f"new{step}-{k}", "item1", 1] for k in range(10)]}
        )
        matrix = opened(sqlite_server, name)
        assert matrix.segments[0].bundle_id == base.bundle_id
        assert stored_bytes(matrix.segments[-1]) < stored_bytes(base) / 100
    assert sum(len(matrix.block(i, j).values) for i, j in BLOCKS) == 100_000 + 10 * (MOST_SEGMENTS + 2)


def test_old_revisions_are_dropped_unless_a_version_needs_them(client, name):
    upload(client, name)
    train(client, name, regularization=0.05, factors=2)
    for k in range(9):
        change(client, name, "entries", {"entries": [["new", k, 1]]})
    assert revisions_of(client, name) == [1, *range(4, 11)]
    refused = client.delete(f"/v1/matrices/{name}/revisions/1")
    assert refused.status_code == 409 and f"version 1 of model '{name}'" in refused.json()["detail"]
