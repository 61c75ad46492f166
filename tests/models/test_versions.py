"""Models and their versions, and how every process follows a change to them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from sqlalchemy import update

from app.models.cache import ModelCache
from app.models.catalog import find_version
from app.storage.tables import chunks
from tests.support.api import train, upload
from tests.support.jobs import QUICK, predict, refused, version_numbers
from tests.support.processes import wait_until

pytestmark = pytest.mark.release_on_postgres

PAIRS = {"rows": [f"r{k}" for k in range(20)], "columns": [f"c{k}" for k in range(20)]}


@pytest.fixture
def two_versions(client, name):
    upload(client, name)
    for factors in 1, 3:
        train(client, name, **QUICK | {"factors": factors}, promote=True)


def put_live(client, name, number):
    return client.put(f"/v1/models/{name}/live", json={"version": number, "pinned": False})


def test_the_live_version_cannot_be_deleted_and_a_deleted_number_is_never_reused(client, name, two_versions):
    assert refused(client.delete(f"/v1/models/{name}/versions/2"), 409) == "version_is_live"
    assert predict(client, name, version=2)["version"] == 2
    put_live(client, name, 1).raise_for_status()
    assert client.delete(f"/v1/models/{name}/versions/2").status_code == 204
    refused(client.get(f"/v1/models/{name}/predict?row=r1&column=c1&version=2"), 404, "version 2")
    refused(put_live(client, name, 2), 404, "version 2")
    train(client, name, **QUICK)
    assert version_numbers(client, name) == [1, 3]
    model = client.get(f"/v1/models/{name}").json()
    assert (model["live_version"], model["versions"], model["pinned"]) == (3, 2, False)
    assert model in client.get("/v1/models", params={"limit": 1000}).json()["items"]


def test_no_process_serves_a_deleted_model_once_its_name_is_used_again(server, start_server, name):
    client, replica = server.client, start_server(server.database_url, "--job-workers", "0").client
    for matrix, value in (name, 1), (f"{name}-again", 5):
        upload(client, matrix, [["r1", "c1", value]])
    train(client, name, **QUICK)
    assert [predict(each, name)["value"] for each in (client, replica)] == [1, 1]
    client.delete(f"/v1/models/{name}").raise_for_status()
    refused(client.get(f"/v1/models/{name}/predict?row=r1&column=c1"), 404, name)
    assert train(client, f"{name}-again", **QUICK, model=name)["result"]["version"] == 1
    assert predict(client, name)["value"] == predict(client, name, version=1)["value"] == 5
    wait_until(lambda: predict(replica, name)["value"] == predict(replica, name, version=1)["value"] == 5, 10)


def test_promoting_and_rolling_back_under_load_fails_no_request_and_mixes_no_versions(
    server, start_server, name, two_versions
):
    replicas = start_server(server.database_url, "--job-workers", "0", "--workers", "2", refresh_seconds=0.05)
    path = f"/v1/models/{name}/predict"
    expected = {n: server.client.post(path, json=PAIRS | {"version": n}).json()["values"] for n in (1, 2)}
    assert expected[1] != expected[2]
    over, seen = threading.Event(), [0] * 4

    def ask(lane):
        with httpx.Client(base_url=(server, replicas)[lane % 2].url, trust_env=False, verify=False) as client:
            while not over.wait(0.002):
                many, one = client.post(path, json=PAIRS).raise_for_status().json(), predict(client, name)
                assert many["values"] == expected[many["version"]]
                assert one["value"] == pytest.approx(expected[one["version"]][1])
                seen[lane] = many["version"]

    with ThreadPoolExecutor(4) as pool:
        lanes = [pool.submit(ask, lane) for lane in range(4)]
        try:
            for number in [1, 2] * 5:
                put_live(server.client, name, number).raise_for_status()
                assert predict(server.client, name)["version"] == number
                wait_until(lambda n=number: set(seen) == {n} or any(lane.done() for lane in lanes), 30)
        finally:
            over.set()
        for lane in lanes:
            lane.result()


def test_a_damaged_version_says_so_and_is_never_put_live(server, name, two_versions):
    with server.database.write() as connection:
        bundle_id = find_version(connection, name, 1).bundle_id
        connection.execute(update(chunks).where(chunks.c.bundle_id == bundle_id).values(data=b"damaged"))
    client = server.client
    assert refused(client.get(f"/v1/models/{name}/predict?row=r1&column=c1&version=1"), 500) == "corrupt_data"
    assert refused(put_live(client, name, 1), 500) == "corrupt_data"
    assert predict(client, name)["version"] == 2
    client.delete(f"/v1/models/{name}").raise_for_status()


def test_training_again_replaces_a_live_version_that_is_damaged(server, name, two_versions):
    with server.database.write() as connection:
        bundle_id = find_version(connection, name).bundle_id
        connection.execute(update(chunks).where(chunks.c.bundle_id == bundle_id).values(data=b"damaged"))
    assert "could not be read" in train(server.client, name, **QUICK)["result"]["promotion_reason"]
    assert predict(server.client, name)["version"] == 3
    server.client.delete(f"/v1/models/{name}").raise_for_status()


def test_the_cache_drops_the_least_recently_used_version_when_over_its_budget(sqlite_server, name):
    upload(sqlite_server.client, name)
    for _ in range(3):
        train(sqlite_server.client, name, **QUICK)
    too_small = ModelCache(sqlite_server.database, 0)
    size = too_small.get(name, 1).nbytes
    assert too_small.get(name, 2) is too_small.peek(name, 2) and too_small.nbytes == size
    cache = ModelCache(sqlite_server.database, 2 * size)
    for number in 1, 2, 1, None:
        cache.get(name, number)
    assert [cache.peek(name, number) is not None for number in (1, 2, 3)] == [True, False, True]
    assert (cache.nbytes, cache.get(name)) == (2 * size, cache.get(name, 3))
    cache.get(name).derived("norms", lambda: cache.get(name).model.rows.biases)
    assert cache.peek(name, 1) is None
