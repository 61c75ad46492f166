"""A job and an upload that each fit in memory, but not together. Different processes supervise them."""

import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.jobs.worker import POLL_SECONDS
from app.processes.budget import Budget, Task, private_bytes
from app.settings import MIB, Settings
from tests.support.api import train
from tests.support.jobs import ENDLESS, QUICK, cancel, job_processes, poll, refused, running, start
from tests.support.processes import A2BAS, Server, Worker, wait_until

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


@pytest.mark.release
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


@pytest.mark.release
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


@pytest.mark.release
def test_workers_in_containers_share_one_budget_through_their_temporary_folder(
    sqlite_url, start_server, tmp_path
):
    """As in a container, each worker sees only its own processes."""
    contained = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*contained, "true"], capture_output=True).returncode:
        pytest.skip("this needs the right to make a namespace")
    client = start_server(sqlite_url, "--job-workers", 0).client
    client.post("/v1/matrices?name=tall", content=distinct_ids(15_000)).raise_for_status()
    first, second = (Worker(sqlite_url, max_memory_bytes=500 * MIB, temp_dir=tmp_path) for _ in range(2))
    # The first uses up some process ids, or both jobs' processes would have the same one.
    first.launcher = [*contained, "sh", "-c", 'seq 100 | xargs -n 1 true; exec "$@"', "sh", *A2BAS]
    second.launcher = [*contained, *A2BAS]
    with first:
        older = running(client, start(client, "matrices/tall/train", **ENDLESS, model="older"))
        with second:
            younger = start(client, "matrices/tall/train", **ENDLESS, model="younger")
            wait_until(lambda: "did not fit in memory" in second.log())
            assert [poll(client, job)["state"] for job in (older, younger)] == ["running", "queued"]


def test_a_task_whose_supervisor_was_killed_stops_counting(sqlite_url, tmp_path):
    budget = Budget(Settings(database_url=sqlite_url, temp_dir=tmp_path, max_memory_bytes=LIMIT))
    budget.report(Task(1, 1, 0), LIMIT)
    assert not budget.has_room(Task(2, 1, 0), MIB)
    [file] = tmp_path.glob("a2bas-memory-*/*")
    os.utime(file, (0, time.time() - 60))
    assert budget.has_room(Task(2, 1, 0), MIB) and not file.exists()
