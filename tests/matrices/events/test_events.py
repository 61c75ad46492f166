"""Events through the API."""

import csv
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from sqlalchemy import update

from app.matrices import store
from app.matrices.events.log import postpone_compaction
from app.matrices.tables import events
from tests.matrices.test_erasure import traces
from tests.support.api import synthetic_entries, upload
from tests.support.jobs import QUICK, succeed
from tests.support.processes import wait_until

START = [["a", "x", 1], ["b", "y", 2]]


def send(client, name, *entries, key=None):
    headers = {"Idempotency-Key": key} if key else {}
    return client.post(f"/v1/matrices/{name}/events", json={"entries": entries}, headers=headers)


def stored(client, name, **query):
    lines = client.get(f"/v1/matrices/{name}/entries", params=query).raise_for_status().text.splitlines()
    return {(row, column): float(value) for row, column, value, *_ in csv.reader(lines[1:])}


def revisions(client, name):
    return client.get(f"/v1/matrices/{name}/revisions").json()["items"]


def test_events_are_in_the_next_description_and_the_newer_wins(client, name):
    upload(client, name, START)
    answer = send(
        client, name, [" a ", "x", 5, "2020-01-01"], [7, "e\u0301", 4], ["a", "x", 3, 1_500_000_000]
    )
    assert (answer.status_code, answer.json()) == (200, {"matrix": name, "accepted": 3})
    matrix = client.get(f"/v1/matrices/{name}").json()
    assert [matrix[field] for field in ("revision", "change", "events", "entries")] == [2, "append", 3, 3]
    assert stored(client, name) == {("a", "x"): 5, ("b", "y"): 2, ("7", "\xe9"): 4}
    # The older event is still an observation.
    assert (matrix["observations"], matrix["times"]["first"]) == (5, "2017-07-14T02:40:00Z")
    assert datetime.fromisoformat(matrix["times"]["last"]).timestamp() == pytest.approx(time.time(), abs=300)


def test_interactions_sent_at_once_and_sent_again_count_once_each(client, name):
    upload(client, name, [["a", "x"], ["b", "y"]])

    def work(number):
        if number % 20 == 0:
            client.get(f"/v1/matrices/{name}").raise_for_status()
        entry = ["a", "x", 1] if number % 10 == 9 else ["a", "x", None]
        return send(client, name, entry, key=f"{name}-{number // 2}-{entry[2]}").status_code

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(60))) == ([200] * 9 + [422]) * 6
    assert stored(client, name) == {("a", "x"): 31, ("b", "y"): 1}
    assert send(client, name, ["b", "y"], key=f"{name}-0-None").json()["code"] == "idempotency_key_reused"


def test_each_change_comes_after_the_events_that_were_acknowledged_before_it(client, name):
    path = f"/v1/matrices/{name}"
    upload(client, name, START)
    send(client, name, ["a", "x", 3], ["c", "x", 3])
    assert client.post(f"{path}/entries", json={"entries": [["a", "x", 4]]}).json()["entries"] == 3
    send(client, name, ["d", "x", 5])
    assert client.post(f"{path}/remove", json={"pairs": [["d", "x"]]}).json()["removed"]["entries"] == 1
    assert stored(client, name) == {("a", "x"): 4, ("b", "y"): 2, ("c", "x"): 3}
    send(client, name, ["e", "x", 6])
    replaced = client.post(f"{path}/entries?mode=replace", json={"entries": [["z", "z", 1]]}).json()
    assert stored(client, name) == {("z", "z"): 1}
    send(client, name, ["f", "x", 7])
    client.post(f"{path}/revert", json={"revision": replaced["revision"] - 1}).raise_for_status()
    assert stored(client, name) == {("a", "x"): 4, ("b", "y"): 2, ("c", "x"): 3, ("e", "x"): 6}


def test_a_list_of_matrices_and_a_description_of_attributes_count_events(sqlite_client, name):
    client, attributes = sqlite_client, f"/v1/matrices/{name}/attributes/rows"
    upload(client, name, START)
    send(client, name, ["c", "x", 1])
    assert client.put(attributes, content="id,age\nc,20\nd,30\n").json()["matched"] == 1
    send(client, name, ["d", "x", 1])
    assert client.get(attributes).json()["matched"] == 2
    send(client, name, ["e", "x", 1])
    listed = client.get("/v1/matrices", params={"limit": 1000}).json()["items"]
    assert [matrix["entries"] for matrix in listed if matrix["name"] == name] == [5]


def test_events_are_folded_though_nothing_reads_their_matrix(sqlite_server, name):
    def entry_count():
        with sqlite_server.database.read() as connection:
            return store.find_revision(connection, name).entries

    upload(sqlite_server.client, name, START)
    send(sqlite_server.client, name, ["c", "x", 1])
    wait_until(lambda: entry_count() == 3, pause=0.2)


def test_a_log_that_cannot_be_folded_stops_a_download_and_not_a_description(sqlite_server, name):
    client, path = sqlite_server.client, f"/v1/matrices/{name}"
    upload(client, name, START)
    with sqlite_server.database.write() as connection:
        postpone_compaction(connection, name, 3600)
    send(client, name, ["c", "x", 1])
    with sqlite_server.database.write() as connection:
        own = events.c.matrix_id == store.find_revision(connection, name).matrix_id
        connection.execute(update(events).where(own).values(data=b'[["d","x",1.0,0]]'))
    assert client.get(f"{path}/entries").json()["code"] == "corrupt_data"
    assert client.get(path).json()["warnings"][-1]["code"] == "events_pending"
    assert len(stored(client, name, revision=1)) == 2
    assert client.delete(path).status_code == 204


@pytest.mark.parametrize("layout", ["triples", "table"])
def test_whatever_is_accepted_can_be_folded(client, name, layout):
    client.post("/v1/matrices", params={"name": name, "layout": layout}, content="a,b,c\n1,2,3\n4,5,6\n")
    extremes = [["\0", "c", 3.4e38, "0001-01-01"], [2**63, 'x",\ny', -3.4e38, "1999-12-31"], [0, 0, 1e-60, 0]]
    assert send(client, name, *extremes).status_code == 200
    matrix = client.get(f"/v1/matrices/{name}").json()
    assert (matrix["events"], matrix["added"]) == (3, 3)
    assert client.get(f"/v1/matrices/{name}/entries?times=true").status_code == 200


def test_a_job_reads_the_events_of_all_its_matrices(sqlite_client, name):
    client, entries = sqlite_client, synthetic_entries()
    upload(client, name, entries[10:])
    upload(client, f"{name}-test", entries[:5])
    send(client, name, ["new", "c1", 3])
    send(client, f"{name}-test", *entries[5:8])
    split = {"test": {"matrix": f"{name}-test"}}
    assert succeed(client, f"matrices/{name}/train", **QUICK, split=split)["metrics"]["test"]["entries"] == 8
    send(client, name, ["newer", "c1", 3])
    send(client, f"{name}-test", *entries[8:10])
    assert succeed(client, f"models/{name}/update")["metrics"]["test"]["entries"] == 10
    assert [each["revision"] for each in client.get(f"/v1/models/{name}/versions").json()["items"]] == [2, 3]


def test_revisions_of_events_are_pruned_and_push_out_no_others(client, name):
    upload(client, name, START)
    for number in range(11):
        send(client, name, ["a", "x", number])
        client.get(f"/v1/matrices/{name}")
        if number == 1:
            client.post(f"/v1/matrices/{name}/entries", json={"entries": [["b", "y", 9]]})
    # The upload, the append and what it changed, and the newest three.
    assert [each["revision"] for each in revisions(client, name)] == [1, 3, 4, 11, 12, 13]
    assert stored(client, name, revision=3) == {("a", "x"): 1, ("b", "y"): 2}


def test_erasing_reaches_events_and_sending_one_again_does_not_bring_it_back(server, client, name):
    person = f"person-{uuid.uuid4().hex}"
    upload(client, name, START)
    send(client, name, [person, "x", 1], key=name)
    assert "events" in traces(server, person)
    client.post(f"/v1/matrices/{name}/remove", json={"whole_rows": [person]}).raise_for_status()
    assert send(client, name, [person, "x", 1], key=name).status_code == 200
    for revision in revisions(client, name)[:-1]:
        client.delete(f"/v1/matrices/{name}/revisions/{revision['revision']}").raise_for_status()
    wait_until(lambda: not traces(server, person), pause=1)


def test_a_deleted_matrix_takes_its_events_and_their_keys_with_it(server, client, name):
    person = f"person-{uuid.uuid4().hex}"
    upload(client, name, START)
    send(client, name, [person, "x", 1])
    send(client, name, ["c", "x", 1], key=name)
    client.delete(f"/v1/matrices/{name}").raise_for_status()
    assert send(client, name, ["c", "x", 1], key=name).json()["code"] == "matrix_not_found"
    wait_until(lambda: not traces(server, person), pause=1)
    upload(client, name, START)
    send(client, name, ["c", "x", 1], key=name)
    assert stored(client, name).keys() == {("a", "x"), ("b", "y"), ("c", "x")}


@pytest.mark.parametrize(
    "entry, status, said",
    [
        ("a,x,1", 422, "entries[1]: an event must be a list"),
        (["a"], 422, "must be a list"),
        (["a", "x", 1, 2, 3], 422, "must be a list"),
        ([" ", "x", 1], 422, "must not be blank"),
        (["a", 1.5, 1], 422, "text or a whole number"),
        (["a", "é" * 129, 1], 413, "A2BAS_MAX_ID_BYTES"),
        (["a", "x", "4"], 422, "must be a number"),
        (["a", "x", "buy"], 422, "entries[1] has no value, and the matrix holds values"),
        (["a", "x", True], 422, "must be a number"),
        (["a", "x", -1e39], 422, "32-bit float"),
        (["a", "x", None], 422, "entries[1] has no value, and the matrix holds values"),
        (["a", "x", 1, "yesterday"], 422, "a time must be"),
    ],
)
def test_a_bad_event_is_named_and_its_request_stores_nothing(sqlite_client, name, entry, status, said):
    upload(sqlite_client, name, START)
    answer = send(sqlite_client, name, ["c", "x", 1], entry)
    assert answer.status_code == status and said in answer.json()["detail"]
    assert sqlite_client.get(f"/v1/matrices/{name}").json()["revision"] == 1


def test_a_bad_name_key_or_body_is_refused(sqlite_client, name):
    path = f"/v1/matrices/{name}/events"
    answers = {
        "name": send(sqlite_client, "-", ["a", "x", 1]),
        "Idempotency-Key": send(sqlite_client, name, ["a", "x", 1], key="k" * 256),
        "entries": send(sqlite_client, name),
        "time: unknown field": sqlite_client.post(path, json={"entries": START, "time": 0}),
        "The body is not valid JSON": sqlite_client.post(path, content='{"entries": [["a", "x", NaN]]}'),
    }
    for said, answer in answers.items():
        assert answer.status_code == 422 and answer.json()["detail"].startswith(said)


def test_the_example_in_the_docs_runs(sqlite_client, name):
    upload(sqlite_client, name, START)
    operation = sqlite_client.get("/openapi.json").json()["paths"]["/v1/matrices/{name}/events"]["post"]
    example = operation["requestBody"]["content"]["application/json"]["example"]
    assert send(sqlite_client, name, *example["entries"]).json()["accepted"] == 2


def test_a_time_is_seconds_milliseconds_or_a_date(sqlite_client, name):
    same = [1709288100, 1709288100000, "1709288100", "2024-03-01 10:15", "2024-03-01T11:15:00+01:00"]
    path = f"/v1/matrices/{name}"
    upload(sqlite_client, name, [["first", "x", 1]])
    entries = [[f"r{k}", "x", 1, time] for k, time in enumerate([*same, 0, -1.5, "1970-01-02"])]
    assert sqlite_client.post(f"{path}/events", json={"entries": entries}).status_code == 200
    lines = sqlite_client.get(f"{path}/entries", params={"times": True}).text.splitlines()
    assert [line.split(",")[3] for line in lines[2:]] == [
        *["2024-03-01T10:15:00.000Z"] * len(same),
        "1970-01-01T00:00:00.000Z",
        "1969-12-31T23:59:58.500Z",
        "1970-01-02T00:00:00.000Z",
    ]
    for bad in (True, "nan", "inf", "", 1e300, -9e10, [0], "2024-13-01"):
        refusal = sqlite_client.post(f"{path}/events", json={"entries": [["a", "x", 1, bad]]})
        assert refusal.status_code == 422 and "a time must be" in refusal.json()["detail"]
