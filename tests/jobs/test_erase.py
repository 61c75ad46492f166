"""The job that erases ids."""

import uuid

import pytest

from tests.matrices.test_erasure import traces
from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.jobs import QUICK, cancel, ended, epochs, poll, predict, refused, running, start, succeed
from tests.support.jobs import version_numbers as versions
from tests.support.processes import wait_until

OTHERS = synthetic_entries()


@pytest.fixture
def person():
    return f"person-{uuid.uuid4().hex}"


def change(client, name, route, method="POST", **request):
    return client.request(method, f"/v1/matrices/{name}/{route}", **request).raise_for_status().json()


def revisions(client, name):
    return [each["revision"] for each in change(client, name, "revisions", "GET")["items"]]


def assert_gone(server, text):
    """The tables are clean as soon as the job has ended. A reader can put off emptying SQLite's log."""
    assert not [place for place in traces(server, text) if "sqlite3" not in place]
    wait_until(lambda: not traces(server, text), pause=1)
    assert text not in server.log()


@pytest.mark.parametrize("side", ["row", "column"])
def test_one_request_erases_a_person_from_everything(server, client, name, person, side):
    def entry(other, value):
        return [person, f"c{other}", value] if side == "row" else [f"r{other}", person, value]

    upload(client, name, OTHERS)
    train(client, name, **QUICK)
    key = {"Idempotency-Key": name}
    change(client, name, "entries", json={"entries": [*(entry(k, 2) for k in range(9)), entry(9, 1e4)]})
    described = {
        "rows": {"r1": {"friend": person}, "r2": {"friend": "r1"}},
        "columns": {"c1": {"by": person}},
    }
    described[f"{side}s"][person] = {"friend": "r3"}
    for own, lines in described.items():
        change(client, name, f"attributes/{own}", "PUT", json=lines)
    trained = train(
        client, name, **QUICK, refine={"max_rounds": 1}, ranking={"algorithm": "ease"}, promote=True
    )
    assert trained["result"]["left_out"]["entries"] == [entry(9, 1e4)]
    train(client, name, **QUICK, model=f"{name}-other")
    change(client, name, "events", json={"entries": [entry(10, 3), ["late", "c1", 3]]})
    assert {"chunks", "jobs"} <= set(traces(server, person))

    body = {f"whole_{side}s": [person]}
    job = finish(client, client.post(f"/v1/matrices/{name}/erase", json=body, headers=key))
    assert job["state"] == "succeeded" and person not in str(job), job
    assert_gone(server, person)
    result, made = job["result"], trained["result"]["versions"]
    gone = [*({"model": name, "version": n} for n in made), {"model": f"{name}-other", "version": 1}]
    assert result["versions"] == gone and result["revisions"] == [2, 3]
    assert versions(client, name) == [1, made[-1] + 1] and revisions(client, name)[0] == 1
    for new in result["replacements"]:
        answer = predict(client, new["model"], **{side: person})
        assert answer["version"] == new["version"] and answer["basis"].endswith("_bias")
    assert client.post(f"/v1/models/{name}/recommend", json={"row": "r1"}).json()["basis"] == "ranker"
    assert client.get(f"/v1/matrices/{name}").json()["entries"] == len(OTHERS) + 1
    assert "r2,r1" in client.get(f"/v1/matrices/{name}/attributes/rows?format=csv").text
    assert poll(client, trained)["result"]["left_out"] == {"count": 1, "entries": []}
    assert client.post(f"/v1/matrices/{name}/erase", json=body, headers=key).json()["id"] == job["id"]


def test_a_pinned_model_stays_pinned_and_takes_in_no_newer_entries(server, client, name, person):
    upload(client, name, [*OTHERS, [person, "c1", 2]])
    upload(client, f"{name}-without", OTHERS)
    for own in name, f"{name}-without":
        train(client, own, **QUICK)
    change(client, name, "entries", json={"entries": [["newer", "c1", 5]]})
    succeed(client, f"models/{name}/update", promote=True)
    client.put(f"/v1/models/{name}/live", json={"version": 1}).raise_for_status()

    succeed(client, f"matrices/{name}/erase", whole_rows=[person])
    assert_gone(server, person)
    model = client.get(f"/v1/models/{name}").json()
    assert (model["live_version"], model["pinned"], versions(client, name)) == (3, True, [3])
    assert predict(client, name)["value"] == predict(client, f"{name}-without")["value"]
    assert predict(client, name, "newer")["basis"] == "column_bias"
    client.put(f"/v1/models/{name}/follow", json={"entries": True}).raise_for_status()
    assert predict(client, name, "newer")["basis"] == "fold_in"
    assert succeed(client, f"models/{name}/update")["trained_entries"] == len(OTHERS) + 1


def test_it_reaches_held_out_matrices_deleted_ones_and_imports(sqlite_server, sqlite_client, name, person):
    client, held_out = sqlite_client, OTHERS[::7]
    upload(client, name, [each for each in OTHERS if each not in held_out] + [[person, "c1", 2]])
    for part in "validation", "test":
        upload(client, f"{name}-{part}", [*held_out, [person, "c2", 2]])
    train(
        client, name, **QUICK, split={part: {"matrix": f"{name}-{part}"} for part in ("validation", "test")}
    )
    client.post(
        f"/v1/models/{name}/import?promote=false", content=client.get(f"/v1/models/{name}/export").content
    )
    client.delete(f"/v1/matrices/{name}-test").raise_for_status()
    for matrix in name, f"{name}-validation":
        live = succeed(client, f"matrices/{matrix}/erase", whole_rows=[person])["replacements"][0]["version"]
    assert_gone(sqlite_server, person)
    metrics = client.get(f"/v1/models/{name}/versions/{live}").json()["metrics"]
    assert [errors["entries"] for errors in metrics.values()] == [len(held_out)] * 2


def test_a_tables_levels_that_were_only_the_persons_go_too(sqlite_server, sqlite_client, name, person):
    town = f"town-{uuid.uuid4().hex}"
    lines = [f"p{k},{20 + k},{'ab'[k % 2]},{person if k % 5 == 0 else 'nobody'}\n" for k in range(60)]
    table = f"id,age,town,boss\n{person},33,{town},nobody\n" + "".join(lines)
    sqlite_client.post(
        "/v1/matrices", params={"name": name, "layout": "table", "id_field": "id"}, content=table
    ).raise_for_status()
    train(sqlite_client, name, **QUICK)
    assert traces(sqlite_server, town)
    succeed(sqlite_client, f"matrices/{name}/erase", whole_rows=[person])
    for text in person, town:
        assert_gone(sqlite_server, text)
    filled = sqlite_client.post(f"/v1/models/{name}/fill", content="id,age,town,boss\nx,40,,nobody\n").text
    assert filled.splitlines()[1] in ("x,40,a,nobody", "x,40,b,nobody")


def test_a_short_number_is_not_taken_out_of_other_peoples_attributes(sqlite_client, name):
    upload(sqlite_client, name, [*OTHERS, ["25", "c1", 2]])
    change(sqlite_client, name, "attributes/rows", "PUT", json={"r1": {"age": 25}, "25": {"age": 60}})
    succeed(sqlite_client, f"matrices/{name}/erase", whole_rows=[25])
    lines = sqlite_client.get(f"/v1/matrices/{name}/attributes/rows?format=csv").text.splitlines()
    assert lines[1:] == ["r1,25"]


@pytest.mark.release
def test_jobs_before_it_end_first_and_those_behind_it_read_what_is_left(
    database_url, start_server, name, person
):
    server = start_server(database_url, "--job-workers", "2")
    client = server.client
    upload(client, name, [*OTHERS, [person, "c1", 2]])
    train(client, name, **QUICK)
    change(client, name, "entries", json={"entries": [["newer", "c1", 5]]})
    change(client, name, "entries", json={"entries": [["newest", "c1", 5]]})
    ahead = running(client, start(client, f"matrices/{name}/train", **epochs(100_000), model="ahead"))
    erasure = start(client, f"matrices/{name}/erase", whole_rows=[person])
    behind = [
        start(client, f"matrices/{name}/train", **QUICK, model="behind"),
        start(client, f"models/{name}/refine", version=1),
        start(client, f"models/{name}/update"),
        start(client, f"matrices/{name}/train", **QUICK, model="old", revision=2),
    ]
    assert {poll(client, job, wait=0.2)["state"] for job in (erasure, *behind)} == {"queued"}
    assert person not in client.get("/v1/jobs").text
    cancel(client, ahead)
    jobs = [ended(client, job) for job in (erasure, *behind)]
    assert [job["state"] for job in jobs] == [*["succeeded"] * 4, "cancelled"], jobs
    assert jobs[-1]["error"]["code"] == "data_erased"
    assert jobs[1]["result"]["trained_entries"] == len(OTHERS) + 2
    assert_gone(server, person)


def test_nothing_goes_for_an_unknown_id_or_a_bad_request(sqlite_client, name):
    client, path = sqlite_client, f"/v1/matrices/{name}/erase"
    assert refused(client.post(path, json={"whole_rows": ["a"]}), 404) == "matrix_not_found"
    upload(client, name, [["ann", "c1", 1], ["ann", "c2", 2]])
    train(client, name, **QUICK)
    refused(client.post(path, json={}), 422, "whole_rows")
    result = succeed(client, f"matrices/{name}/erase", whole_rows=["bob"])
    assert (result["revision"], result["revisions"], result["versions"]) == (1, [], [])
    assert finish(client, client.post(path, json={"whole_rows": ["ann"]}))["error"]["code"] == "nothing_left"
    assert predict(client, name, "ann")["basis"] == "factors"
