"""Queueing, polling and cancelling."""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from sqlalchemy import update

from app.jobs import queue
from app.jobs.tables import jobs
from tests.support.api import train, upload
from tests.support.jobs import ENDLESS, QUICK, cancel, ended, poll, refused, running, start, version_numbers
from tests.support.processes import wait_until


@pytest.fixture
def busy(client, name):
    """The server's one worker is running a job on `name`, and will be until that is cancelled."""
    upload(client, name)
    job = start(client, f"matrices/{name}/train", **ENDLESS)
    yield running(client, job)
    cancel(client, job)


@pytest.mark.release_on_postgres
def test_cancelling_while_queued_or_running_leaves_nothing_and_frees_the_worker(client, name, busy):
    queued = start(client, f"matrices/{name}/train", **QUICK)
    for job, attempt in (queued, 0), (busy, 1):
        cancelled = cancel(client, job)
        assert (cancelled["state"], cancelled["attempt"], cancelled["result"]) == ("cancelled", attempt, None)
        assert cancel(client, job) == cancelled
    assert client.get(f"/v1/models/{name}").status_code == 404
    finished = train(client, name, **QUICK)
    assert cancel(client, finished) == finished
    assert (poll(client, busy)["state"], version_numbers(client, name)) == ("cancelled", [1])


def test_cancelling_as_a_job_finishes_gives_one_final_state_and_whole_versions(client, name):
    upload(client, name)
    train(client, name, **QUICK)
    seconds = train(client, name, **QUICK)["result"]["seconds"]
    answers = []
    for tenths in range(4, 16):
        job = start(client, f"matrices/{name}/train", **QUICK)
        time.sleep(seconds * tenths / 10)
        answers.append(cancel(client, job))
    last = train(client, name, **QUICK)["result"]["version"]
    assert [poll(client, job) for job in answers] == answers
    made = [job["result"]["version"] for job in answers if job["state"] == "succeeded"]
    assert version_numbers(client, name) == [1, 2, *made, last] == list(range(1, last + 1))


def test_deleting_a_model_cancels_its_jobs(client, name, busy):
    queued = start(client, f"models/{name}/refine")
    assert client.delete(f"/v1/models/{name}").status_code == 204
    for job in busy, queued:
        job = poll(client, job)
        assert (job["state"], job["error"]["code"]) == ("cancelled", "model_deleted")


def test_a_matrix_cannot_be_deleted_until_its_job_ends(client, name, busy):
    assert client.delete(f"/v1/matrices/{name}").status_code == 409
    cancel(client, busy)
    assert client.delete(f"/v1/matrices/{name}").status_code == 204


def test_a_job_takes_its_revision_when_it_is_queued(client, name, busy):
    queued = start(client, f"matrices/{name}/train", **QUICK)
    client.post(f"/v1/matrices/{name}/entries", json={"entries": [["late", "c1", 1]]}).raise_for_status()
    cancel(client, busy)
    ended(client, queued)
    assert client.get(f"/v1/models/{name}/versions/1").json()["revision"] == 1


def test_a_refine_whose_training_was_cancelled_fails_and_says_why(client, name, busy):
    queued = start(client, f"models/{name}/refine")
    cancel(client, busy)
    assert ended(client, queued)["error"]["code"] == "no_live_version"


def test_a_waiting_poll_answers_when_its_time_is_up_or_its_job_ends(client, busy):
    assert poll(client, busy, wait=0.1)["state"] == "running"
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(poll, client, busy, wait=60)
        time.sleep(0.2)
        assert not waiting.done()
        cancel(client, busy)
        assert waiting.result(30)["state"] == "cancelled"
    refused(client.get(f"/v1/jobs/{busy['id']}", params={"wait": 61}), 422, "wait")


def test_jobs_are_listed_newest_first_by_model_and_state(client, name, busy):
    queued = [start(client, f"matrices/{name}/train", **QUICK) for _ in range(2)]

    def listed(**query):
        page = client.get("/v1/jobs", params={"model": name} | query).json()
        return [job["id"] for job in page["items"]], page["next"]

    first, cursor = listed(limit=2)
    assert first == listed(state="queued")[0] == [queued[1]["id"], queued[0]["id"]]
    assert listed(cursor=cursor) == listed(state="running") == ([busy["id"]], None)
    client.delete(f"/v1/models/{name}")


def test_one_idempotency_key_makes_one_job_however_many_send_it_at_once(client, name):
    upload(client, name)

    def send(body):
        return client.post(f"/v1/matrices/{name}/train", json=body, headers={"Idempotency-Key": name})

    with ThreadPoolExecutor() as pool:
        (job_id,) = {response.json()["id"] for response in pool.map(send, [QUICK] * 4)}
    ended(client, {"id": job_id})
    again = send(QUICK)
    assert (again.status_code, again.json()["state"], version_numbers(client, name)) == (
        202,
        "succeeded",
        [1],
    )
    assert refused(send(QUICK | {"seed": 1}), 422) == "idempotency_key_reused"


def test_too_many_queued_jobs_or_waiting_polls_are_refused_by_name(start_server, sqlite_url, name):
    client = start_server(sqlite_url, "--job-workers", "0", max_queued_jobs=1, max_waiting_polls=1).client
    upload(client, name)
    job = start(client, f"matrices/{name}/train")
    response = client.post(f"/v1/matrices/{name}/train")
    refused(response, 429, "A2BAS_MAX_QUEUED_JOBS is 1")
    assert response.headers["Retry-After"]
    with ThreadPoolExecutor() as pool:
        polls = pool.map(lambda _: client.get(f"/v1/jobs/{job['id']}", params={"wait": 1.5}), range(2))
        waited, turned_away = sorted(polls, key=lambda response: response.status_code)
    assert waited.json()["state"] == "queued"
    refused(turned_away, 429, "A2BAS_MAX_WAITING_POLLS is 1")
    with pytest.raises(httpx.ReadTimeout):
        client.get(f"/v1/jobs/{job['id']}", params={"wait": 60}, timeout=0.3)
    # A client that hung up does not keep its place for the rest of its minute.
    wait_until(lambda: client.get(f"/v1/jobs/{job['id']}", params={"wait": 0.01}).is_success, 10)


def add_jobs(database, *model_ids):
    with database.write() as connection:
        return [queue.add_job(connection, "train", {}, model_id=model_id).id for model_id in model_ids]


def test_racing_workers_claim_each_job_once_and_only_a_models_oldest(database):
    added = add_jobs(database, 1, 1, 2, 2, None, None)
    with ThreadPoolExecutor(8) as pool:
        claims = [
            claim for claim in pool.map(lambda _: queue.claim_next(database, 60, 3), range(32)) if claim
        ]
    assert sorted(claim.job_id for claim in claims) == [added[0], added[2], added[4], added[5]]


def test_a_lapsed_claim_can_write_nothing_and_the_third_lapse_fails_the_job(database):
    add_jobs(database, None)
    claims = []
    for _ in range(3):
        claims.append(queue.claim_next(database, 60, 3))
        assert queue.claim_next(database, 60, 3) is None
        for stale in claims[:-1]:
            for write in (
                lambda connection, claim: queue.amend(connection, claim, lease_until=60),
                lambda connection, claim: queue.record_progress(connection, claim, {}, [{}]),
                lambda connection, claim: queue.requeue(connection, claim, use_attempt=False),
                lambda connection, claim: queue.succeed(connection, claim, {}, []),
                lambda connection, claim: queue.fail(connection, claim, "code", "detail"),
            ):
                with pytest.raises(queue.ClaimLost), database.write() as connection:
                    write(connection, stale)
        with database.write() as connection:
            connection.execute(update(jobs).values(lease_until=0))
    assert queue.claim_next(database, 60, 3) is None
    with database.read() as connection:
        job = queue.find_job(connection, claims[0].public_id)
    assert [claim.attempt for claim in claims] == [1, 2, 3]
    assert (job.state, job.attempt, job.error["code"]) == ("failed", 3, "worker_lost")
