"""A client that is silent, slow or gone holds nothing for long, and an honest slow one is served."""

import http.client
import json
import resource
import select
import socket
import time
from contextlib import ExitStack, suppress

import psutil
import pytest

from app.processes.scratch import PREFIX
from tests.support.api import upload
from tests.support.processes import Server, wait_until

PATIENCE = 1
HALF_A_HEAD = b"GET /health/live HTTP/1.1\r\nX-Slow: "


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")
    settings = {"temp_dir": folder, "max_upload_silence_seconds": PATIENCE}
    with Server(f"sqlite:///{folder / 'db'}", "--job-workers", 0, **settings) as server:
        server.folder = folder
        # Its download is more than the sockets' buffers hold.
        upload(server.client, "large", [[f"{n // 300:0100}", f"{n % 300:0100}", 1] for n in range(60_000)])
        yield server


def connect(server, sending=b""):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=30)
    connection.sendall(sending)
    return connection


def post_head(path, length=100_000):
    return f"POST {path} HTTP/1.1\r\nContent-Length: {length}\r\n\r\n".encode()


def trickle(connection, piece):
    """Send `piece` now and then, until the server answers or hangs up."""
    with suppress(ConnectionError):
        wait_until(lambda: connection.sendall(piece) or select.select([connection], [], [], 0.1)[0], 20)


def answer_on(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response, json.load(response)


@pytest.mark.parametrize(
    ("start", "piece"), [(b"", b""), (b"", b"\r\n"), (HALF_A_HEAD, b""), (HALF_A_HEAD, b"x")]
)
@pytest.mark.release
def test_a_connection_whose_headers_never_end_is_closed(server, start, piece):
    with connect(server, start) as connection, suppress(ConnectionError):
        trickle(connection, piece)
        assert connection.recv(1) == b""


def test_a_used_connection_may_idle_but_not_trickle_its_next_headers(server):
    with connect(server) as connection:
        for pause in 0, 2 * PATIENCE:
            time.sleep(pause)
            connection.sendall(HALF_A_HEAD + b"x\r\n\r\n")
            assert answer_on(connection)[0].status == 200
        connection.sendall(HALF_A_HEAD)
        trickle(connection, b"x")


@pytest.mark.parametrize("path", ["/v1/matrices", "/v1/matrices/large/train", "/v1/models/any/predict"])
def test_a_body_that_trickles_is_refused_however_fast_it_began(server, path):
    with connect(server, post_head(path) + b" " * 50_000) as connection:
        trickle(connection, b" ")
        response, problem = answer_on(connection)
    assert (response.status, problem["limit"]) == (408, "A2BAS_MIN_UPLOAD_BYTES_PER_SECOND")


def test_an_upload_on_a_slow_link_may_outlast_the_patience(server):
    lines = [f"{number:0200},c,1\n".encode() for number in range(20)]
    with connect(server, post_head("/v1/matrices?header=false", sum(map(len, lines)))) as connection:
        for line in lines:
            time.sleep(PATIENCE / 10)
            connection.sendall(line)
        assert answer_on(connection)[1]["entries"] == len(lines)


@pytest.mark.parametrize("leaves", [True, False])
def test_a_download_whose_client_leaves_or_stops_reading_is_closed_and_deleted(server, leaves):
    def open_files():
        return [file for file in psutil.Process(server.pid).open_files() if PREFIX in file.path]

    with connect(server, b"GET /v1/matrices/large/entries HTTP/1.1\r\n\r\n") as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
        if leaves:
            connection.close()
        wait_until(lambda: not list(server.folder.glob(f"{PREFIX}*")) and not open_files(), 20)
    assert "Traceback" not in server.log()


def test_a_download_that_is_read_slowly_arrives_whole(server):
    with server.client.stream("GET", "/v1/matrices/large/entries") as response:
        for _ in response.iter_bytes(1024**2):
            time.sleep(PATIENCE / 5)
    assert response.num_bytes_downloaded == int(response.headers["content-length"]) > 10 * 1024**2


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="sets another process's limit")
def test_more_stalled_connections_than_open_files_shut_nobody_out(sqlite_url, start_server):
    server = start_server(sqlite_url, "--job-workers", 0)
    psutil.Process(server.pid).rlimit(resource.RLIMIT_NOFILE, (256, 256))
    for start in b"", HALF_A_HEAD, post_head("/v1/models/any/predict"):
        with ExitStack() as stack:
            for _ in range(300):
                stack.enter_context(connect(server, start))
            with connect(server, HALF_A_HEAD + b"x\r\n\r\n") as probe:
                assert answer_on(probe)[0].status == 200
            upload(server.client, f"among-{len(start)}")


@pytest.mark.release
def test_an_upload_that_outlasts_a_stop_is_told_to_retry(sqlite_url, start_server, tmp_path):
    server = start_server(sqlite_url, "--job-workers", 0, "--workers", 2, temp_dir=tmp_path)
    with connect(server, post_head("/v1/matrices") + b"a,b,1\n") as connection:
        wait_until(lambda: list(tmp_path.glob(f"{PREFIX}*")))
        assert server.stop() == 0
        response, problem = answer_on(connection)
    assert (response.status, problem["code"], response.headers["retry-after"]) == (503, "shutting_down", "1")
    assert not list(tmp_path.glob(f"{PREFIX}*"))
    assert "Traceback" not in server.log()
