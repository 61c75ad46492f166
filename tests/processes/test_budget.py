"""A job and an upload that each fit in memory, but not together. Different processes supervise them."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.jobs.worker.workers import POLL_SECONDS
from app.processes.budget import private_bytes
from app.settings import MIB
from tests.support.api import train
from tests.support.jobs import ENDLESS, QUICK, cancel, job_processes, poll, refused, running, start
from tests.support.processes import Server, wait_until

# The job takes about 320 MiB, and reading the file up to 490.
LIMIT = 600 * MIB


def distinct_ids(count):
    return "".join(f"row{k:040},column{k:040},{k % 5}\n" for k in range(count))


@pytest.fixture(scope="module")
def large_file():
    return distinct_ids(400_000)


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('tight') / 'a2bas.sqlite3'}"
    with Server(url, "--workers", 2, max_memory_bytes=LIMIT, warm_start=True) as server:
        server.client.post("/v1/matrices?name=tall", content=distinct_ids(15_000)).raise_for_status()
        yield server


def test_children_start_ahead_of_need_only_with_a_warm_start(tight, start_server, sqlite_url):
    wait_until(lambda: job_processes(tight))
    cold = start_server(sqlite_url, warm_start=False)
    time.sleep(2 * POLL_SECONDS)
    assert not cold.children()


def test_an_upload_that_does_not_fit_beside_an_earlier_job_can_be_sent_again(tight, large_file, name):
    client = tight.client
    job = running(client, start(client, "matrices/tall/train", **ENDLESS))
    response = client.post(f"/v1/matrices?name={name}", content=large_file)
    assert refused(response, 503, "beside earlier", "A2BAS_MAX_MEMORY_BYTES") == "out_of_memory"
    assert response.headers["Retry-After"]
    job = poll(client, job)
    assert (job["state"], job["attempt"]) == ("running", 1)
    cancel(client, job)
    train(client, "tall", **QUICK)  # By its end, the cancelled job has let go of its memory.
    assert client.post(f"/v1/matrices?name={name}", content=large_file).status_code == 201


def test_a_job_that_does_not_fit_beside_an_earlier_upload_waits_for_it_and_uses_no_attempt(
    tight, large_file, name
):
    client = tight.client
    readers = [child for child in tight.children() if "app.matrices.child" in child.cmdline()]

    def grown_readers():
        # About 130 MiB of it was there before the upload, and does not count.
        return [reader for reader in readers if private_bytes(reader.pid) > 480 * MIB]

    with ThreadPoolExecutor() as pool:
        pending = pool.submit(client.post, f"/v1/matrices?name={name}", content=large_file)
        (reader,) = wait_until(grown_readers, pause=0.001)
        reader.suspend()
        try:
            job = start(client, "matrices/tall/train", **ENDLESS)
            wait_until(lambda: "did not fit in memory" in tight.log())
            job = poll(client, job)
            assert (job["state"], job["attempt"]) == ("queued", 0)
        finally:
            reader.resume()
    assert pending.result().status_code == 201
    cancel(client, running(client, job, attempt=1))
