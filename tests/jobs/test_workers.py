"""Workers as real processes: killed, stopped, short of memory, and tidying up."""

import os
import signal

import psutil
import pytest

from app.jobs.kinds.training import Train
from app.matrices.store import find_revision
from app.settings import MIB, Settings
from tests.support.api import synthetic_entries, train, upload
from tests.support.jobs import (
    ENDLESS,
    QUICK,
    bundle_count,
    cancel,
    ended,
    epochs,
    factors_digest,
    is_gone,
    job_processes,
    poll,
    predict,
    refused,
    running,
    start,
    version_numbers,
)
from tests.support.processes import wait_until

LONG = epochs(1000) | {"factors": 64, "refit": False}


@pytest.mark.release_on_postgres
def test_after_kill_9_and_a_restart_predictions_are_the_same_and_the_job_finishes_once(
    start_server, database_url, name
):
    server = start_server(database_url, job_lease_seconds=2)
    client = server.client
    upload(client, name, synthetic_entries(120, 80))
    train(client, name, **LONG)
    pairs = {"rows": [f"r{k}" for k in range(121)], "columns": [f"c{k % 81}" for k in range(121)]}
    before = client.post(f"/v1/models/{name}/predict?interval=0.9", json=pairs).json()
    (child,) = job_processes(server)
    job = running(client, start(client, f"matrices/{name}/train", **LONG))
    server.kill()
    wait_until(lambda: is_gone(child), 10)
    server.start()
    assert client.post(f"/v1/models/{name}/predict?interval=0.9&version=1", json=pairs).json() == before
    job = ended(client, job)
    assert (job["state"], job["attempt"], version_numbers(client, name)) == ("succeeded", 2, [1, 2])
    assert factors_digest(server.database, name, 2) == factors_digest(server.database, name, 1)
    history = client.get(f"/v1/jobs/{job['id']}/history").json()["items"]
    assert {point["attempt"] for point in history} == {2}


def test_sigterm_hands_a_job_back_without_using_an_attempt(start_server, start_worker, sqlite_url, name):
    client = start_server(sqlite_url, "--job-workers", "0").client
    worker = start_worker(sqlite_url)
    upload(client, name)
    job = running(client, start(client, f"matrices/{name}/train", **ENDLESS))
    (child,) = job_processes(worker)
    os.killpg(worker.pid, signal.SIGTERM)  # To every process, as systemd does.
    assert worker.process.wait(30) == 0
    job = poll(client, job)
    assert (job["state"], job["attempt"], is_gone(child)) == ("queued", 0, True)


def test_a_job_whose_process_dies_three_times_fails_with_the_cause_and_harms_no_other(sqlite_server, name):
    client = sqlite_server.client
    upload(client, name)
    job = start(client, f"matrices/{name}/train", **ENDLESS)
    following = start(client, f"matrices/{name}/train", **QUICK)
    for attempt in 1, 2, 3:
        running(client, job, attempt)
        (child,) = job_processes(sqlite_server)
        child.kill()
    job = ended(client, job)
    assert (job["state"], job["attempt"], job["error"]["code"]) == ("failed", 3, "worker_crashed")
    assert "signal 9" in job["error"]["detail"]
    assert ended(client, following)["result"]["versions"] == [1]


@pytest.mark.release
def test_a_job_that_cannot_fit_is_refused_and_one_that_outgrows_its_share_is_stopped(
    start_server, sqlite_server, sqlite_url, name
):
    upload(sqlite_server.client, name)
    train(sqlite_server.client, name, **QUICK)
    limit = job_processes(sqlite_server)[0].memory_info().rss + 100 * MIB
    server = start_server(sqlite_url, max_memory_bytes=limit)
    client = server.client
    upload(client, name)
    train(client, name, **QUICK)
    before = predict(client, name)
    text = "".join(f"r{k},c{k},{k % 5}\n" for k in range(100_000))
    client.post("/v1/matrices?name=tall", content=text).raise_for_status()
    body = QUICK | {"model": name, "max_epochs": 20, "ranking": None}
    response = client.post("/v1/matrices/tall/train", json=body | {"factors": 512})
    refused(response, 413, f"A2BAS_MAX_MEMORY_BYTES is {limit}")

    # The widest that the estimate lets through leaves no room for the process's own code and libraries.
    with server.database.read() as connection:
        revision = find_revision(connection, "tall")
    factors = max(
        factors
        for factors in range(1, 512)
        if Train(body | {"factors": factors}, Settings()).needed_bytes(revision, None) <= limit
    )
    job = ended(client, start(client, "matrices/tall/train", **body | {"factors": factors}))
    assert (job["state"], job["attempt"], job["error"]["code"]) == ("failed", 1, "out_of_memory")
    assert "was stopped" in job["error"]["detail"]
    assert predict(client, name) == before
    assert train(client, name, **QUICK)["result"]["version"] == 2

    # Ids that have only attributes get factors too, and that no longer fits.
    unrated = "id,age\n" + "".join(f"new{k},1\n" for k in range(5000))
    client.put("/v1/matrices/tall/attributes/rows", content=unrated).raise_for_status()
    response = client.post("/v1/matrices/tall/train", json=body | {"factors": factors})
    refused(response, 413, f"A2BAS_MAX_MEMORY_BYTES is {limit}")


def test_a_job_runs_at_low_priority_on_no_more_threads_than_allowed(start_server, sqlite_url, name):
    server = start_server(sqlite_url, threads=1, job_niceness=1)
    upload(server.client, name, synthetic_entries(120, 80))
    train(server.client, name, **QUICK)
    (child,) = job_processes(server)
    before = {thread.id: thread.user_time for thread in child.threads()}
    train(server.client, name, **LONG, refine={"max_rounds": 1})
    used = sorted(thread.user_time - before.get(thread.id, 0) for thread in child.threads())
    assert sum(used[:-1]) < used[-1] / 10
    assert child.nice() == min(psutil.Process().nice() + 1, 19)


@pytest.mark.release_on_postgres
def test_retention_keeps_the_newest_and_whatever_is_live_was_pinned_or_is_needed(
    start_server, database_url, name
):
    server = start_server(database_url, keep_versions=2, keep_revisions=1, keep_jobs=3)
    client = server.client
    upload(client, name)
    jobs = []
    for number in range(1, 7):
        jobs.append(train(client, name, **QUICK, promote=number <= 2)["id"])
        if number == 1:
            for pinned in True, False:
                client.put(
                    f"/v1/models/{name}/live", json={"version": 1, "pinned": pinned}
                ).raise_for_status()
        client.post(
            f"/v1/matrices/{name}/entries", json={"entries": [["r1", "c1", number]]}
        ).raise_for_status()

    def kept(path, key):
        return [item[key] for item in client.get(path).json()["items"]]

    wait_until(lambda: version_numbers(client, name) == [1, 2, 5, 6])
    wait_until(lambda: kept(f"/v1/matrices/{name}/revisions", "revision") == [1, 2, 5, 6, 7])
    wait_until(lambda: kept("/v1/jobs", "id") == jobs[:2:-1])

    upload(client, "other")
    blocker = running(client, start(client, "matrices/other/train", **ENDLESS))
    waiting = start(client, f"models/{name}/refine", version=5)
    assert refused(client.delete(f"/v1/models/{name}/versions/5"), 409, waiting["id"]) == "version_in_use"
    cancel(client, blocker)
    assert ended(client, waiting)["state"] == "succeeded"

    for path in f"matrices/{name}", "matrices/other", f"models/{name}":
        client.delete(f"/v1/{path}").raise_for_status()
    wait_until(lambda: bundle_count(server.database) == 0)
