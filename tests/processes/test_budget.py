"""A job and an upload that each fit in memory, but not together. Different processes supervise them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from app.processes.budget import private_bytes
from app.settings import MIB
from tests.support.api import train, upload
from tests.support.jobs import ENDLESS, QUICK, cancel, job_processes, poll, refused, running, start
from tests.support.processes import Server, wait_until

# Beside a job, this much is left. Reading the file takes about twice that.
SPARE_BYTES = 50 * MIB


@pytest.fixture(scope="module")
def large_file():
    return "".join(f"r{k % 2003},c{k % 1999},{k % 5}\n" for k in range(3_000_000))


@pytest.fixture(scope="module")
def tight(sqlite_server, tmp_path_factory):
    upload(sqlite_server.client, "budget")
    train(sqlite_server.client, "budget", **QUICK)
    limit = job_processes(sqlite_server)[0].memory_info().rss + SPARE_BYTES
    folder = tmp_path_factory.mktemp("tight")
    url = f"sqlite:///{folder / 'a2bas.sqlite3'}"
    with Server(url, "--workers", 2, max_memory_bytes=limit, temp_dir=folder) as server:
        upload(server.client, "small")
        train(server.client, "small", **QUICK)
        yield server


def test_an_upload_that_does_not_fit_beside_an_earlier_job_can_be_sent_again(tight, large_file, name):
    client = tight.client
    job = running(client, start(client, "matrices/small/train", **ENDLESS))
    response = client.post(f"/v1/matrices?name={name}", content=large_file)
    assert refused(response, 503, "beside earlier", "A2BAS_MAX_MEMORY_BYTES") == "out_of_memory"
    assert response.headers["Retry-After"]
    job = poll(client, job)
    assert (job["state"], job["attempt"]) == ("running", 1)
    cancel(client, job)
    train(client, "small", **QUICK)  # By its end, the cancelled job has let go of its memory.
    assert client.post(f"/v1/matrices?name={name}", content=large_file).status_code == 201


def test_a_job_that_does_not_fit_beside_an_earlier_upload_waits_for_it_and_uses_no_attempt(
    tight, large_file, name
):
    client = tight.client
    readers = [child for child in tight.children() if "app.matrices.child" in child.cmdline()]
    # One that took the place of a retired reader may still be loading its libraries.
    wait_until(lambda: not any([reader.cpu_percent(0.2) for reader in readers]))
    warm = {reader: private_bytes(reader.pid) for reader in readers}

    def grown_readers():
        return [reader for reader in readers if private_bytes(reader.pid) > warm[reader] + SPARE_BYTES * 1.5]

    with ThreadPoolExecutor() as pool:
        pending = pool.submit(client.post, f"/v1/matrices?name={name}", content=large_file)
        (reader,) = wait_until(grown_readers, pause=0.001)
        reader.suspend()
        try:
            job = start(client, "matrices/small/train", **ENDLESS)
            wait_until(lambda: "did not fit in memory" in tight.log())
            job = poll(client, job)
            assert (job["state"], job["attempt"]) == ("queued", 0)
        finally:
            reader.resume()
    assert pending.result().status_code == 201
    cancel(client, running(client, job, attempt=1))
