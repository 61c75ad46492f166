"""Uploads that are too large, stall, break off, or lose the process that reads them."""

import gzip
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from app.processes.scratch import PREFIX
from tests.support.api import upload
from tests.support.processes import Server, wait_until

LIMIT = 1024**2


@pytest.fixture(scope="module")
def temp_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfers")
    abandoned = folder / f"{PREFIX}abandoned"
    abandoned.mkdir()
    (abandoned / "upload").write_text("left by a killed server")
    os.utime(abandoned, (0, 0))
    return folder


@pytest.fixture(scope="module")
def strict(tmp_path_factory, temp_dir):
    url = f"sqlite:///{tmp_path_factory.mktemp('strict') / 'a2bas.sqlite3'}"
    limits = {"max_upload_bytes": LIMIT, "max_unpacked_bytes": 4 * LIMIT, "max_line_bytes": LIMIT // 4}
    with Server(
        url, "--job-workers", "0", temp_dir=temp_dir, max_upload_silence_seconds=2, warm_start=True, **limits
    ) as server:
        yield server


def reader_of(server):
    [child] = [child for child in server.children() if "app.matrices.child" in child.cmdline()]
    return child


def transfers(temp_dir):
    return list(temp_dir.glob(f"{PREFIX}*"))


def start_upload(server, name):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=30)
    head = f"POST /v1/matrices?name={name} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 1000\r\n\r\n"
    connection.sendall(head.encode() + b"a,x,1\nb,x,2\n")
    return connection


def test_a_start_clears_the_files_that_a_killed_server_left(strict, temp_dir):
    assert not transfers(temp_dir)


@pytest.mark.parametrize(
    ("content", "setting"),
    [
        (lambda: b"a,b,1\n" * LIMIT, "A2BAS_MAX_UPLOAD_BYTES"),
        (lambda: iter([b"a,b,1\n" * 50_000] * 4), "A2BAS_MAX_UPLOAD_BYTES"),
        (lambda: gzip.compress(b"a,b,1\n" * LIMIT), "A2BAS_MAX_UNPACKED_BYTES"),
        (lambda: b"a,b," + b"1" * (LIMIT // 2), "A2BAS_MAX_LINE_BYTES"),
        (
            lambda: b"%%MatrixMarket matrix coordinate real general\n9999999 9999999 1000000000000\n",
            "A2BAS_MAX_MEMORY_BYTES",
        ),
    ],
    ids=["declared", "streamed", "unpacked", "line", "header"],
)
def test_an_upload_over_a_limit_is_refused_by_the_limits_name(strict, temp_dir, name, content, setting):
    response = strict.client.post("/v1/matrices", params={"name": name}, content=content())
    assert response.status_code == 413 and setting in response.json()["detail"], response.text
    assert response.json()["limit"] == setting
    assert not transfers(temp_dir)
    assert upload(strict.client, name)["revision"] == 1


def test_an_upload_that_stalls_is_refused(strict, name):
    with start_upload(strict, name) as connection:
        assert connection.recv(4096).startswith(b"HTTP/1.1 408")
    assert strict.client.get(f"/v1/matrices/{name}").status_code == 404


def test_an_upload_broken_off_stores_nothing_and_leaves_the_name_free(strict, temp_dir, name):
    with start_upload(strict, name):
        wait_until(lambda: transfers(temp_dir))
    wait_until(lambda: not transfers(temp_dir))
    assert upload(strict.client, name, [["a", "b", 1]])["entries"] == 1


def test_the_server_answers_while_a_file_is_read_and_outlives_the_reader(strict, temp_dir, name):
    upload(strict.client, f"{name}-before")
    reader = reader_of(strict)
    reader.suspend()
    with ThreadPoolExecutor() as pool:
        try:
            pending = pool.submit(strict.client.post, f"/v1/matrices?name={name}", content="a,x,1\nb,y,2\n")
            wait_until(lambda: any(file.stat().st_size for file in temp_dir.glob(f"{PREFIX}*/upload")))
            for _ in range(20):
                assert strict.client.get(f"/v1/matrices/{name}-before").status_code == 200
        finally:
            reader.kill()
    assert (pending.result().status_code, pending.result().json()["code"]) == (503, "process_died")
    assert upload(strict.client, name)["revision"] == 1


def test_a_download_that_its_client_gave_up_on_is_ended(strict, temp_dir, name):
    upload(strict.client, name)
    reader = reader_of(strict)
    reader.suspend()
    with socket.create_connection(("127.0.0.1", strict.port)) as connection:
        connection.sendall(f"GET /v1/matrices/{name}/entries HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
        wait_until(lambda: transfers(temp_dir))
        assert strict.client.get(f"/v1/matrices/{name}").status_code == 200
    wait_until(lambda: not transfers(temp_dir) and not reader.is_running())
    assert strict.client.get(f"/v1/matrices/{name}/entries").status_code == 200


def test_the_server_never_loads_a_parser_or_a_compiler(strict, name):
    upload(strict.client, name)
    strict.client.get(f"/v1/matrices/{name}/entries?format=parquet").raise_for_status()

    def heavy(process):
        folders = {part for mapped in process.memory_maps() for part in Path(mapped.path).parts}
        return folders & {"pyarrow", "numba", "scipy", "pandas"}

    assert "pyarrow" in heavy(reader_of(strict))
    assert not heavy(psutil.Process(strict.pid))


def test_a_matrix_that_a_queued_job_uses_cannot_be_deleted(strict, name):
    upload(strict.client, name)
    job = strict.client.post(f"/v1/matrices/{name}/train").raise_for_status().json()
    assert strict.client.delete(f"/v1/matrices/{name}").json()["code"] == "matrix_in_use"
    strict.client.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status()
    assert strict.client.delete(f"/v1/matrices/{name}").status_code == 204


def test_the_reader_ends_with_a_killed_server(strict):
    reader = reader_of(strict)
    strict.kill()
    wait_until(lambda: not reader.is_running() or reader.status() == psutil.STATUS_ZOMBIE)
    strict.start()
    assert reader_of(strict).pid != reader.pid
