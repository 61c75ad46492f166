"""Errors, exit codes, signals, and what a terminal and a pipe each see."""

import os
import pty
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.api import upload
from tests.support.processes import A2BAS, environment_for


@pytest.mark.parametrize(
    ("command", "code", "cause"),
    [
        ("upload absent.csv", 1, "absent.csv: No such file"),
        ("upload .", 1, "Is a directory"),
        ("upload bad.csv", 1, "ine 3"),
        ("train absent", 1, "absent"),
        ("train a/b", 1, ""),
        ("train MODEL --option speed=1", 1, "speed"),
        ("train MODEL --regularization NaN", 1, "regularization"),
        ("compare MODEL --recipes bad.csv", 1, "bad.csv is not JSON"),
        ("predict MODEL r1 c1 --version 99", 1, "99"),
        ("predict MODEL --pairs bad.csv -o absent/out.csv", 1, "absent/out.csv: No such file"),
        ("predict MODEL r1", 2, "ROW and COLUMN"),
        ("predict MODEL r1 c1 -o out.csv", 2, "--output goes with --pairs"),
        ("recommend MODEL r1 --column c1", 2, "ROW or --column"),
        ("jobs --cancel", 2, "id of the job"),
        ("models MODEL --pin", 2, "--live"),
        ("models ..", 2, "not a valid name"),
        ("models --url ftp://127.0.0.1", 2, "not an http"),
        ("demo absent.csv", 1, "absent.csv: No such file"),
    ],
)
def test_an_error_is_one_line_and_an_exit_code(a2bas, model, command, code, cause):
    Path("bad.csv").write_text("a,x,1\nb,x,2\nc,x,four\n")
    ran = a2bas(*command.replace("MODEL", model).split(), expect=code)
    last = ran.err.splitlines()[-1]
    assert ran.out == "" and last.startswith("a2bas: ") and cause in last


def test_an_unreachable_service_is_exit_code_3_and_json_says_so(a2bas, dead_url):
    ran = a2bas("models", "--url", dead_url.replace("//", "//user:secret@"), "--json", expect=3)
    assert ran.json["error"]["code"] == "unreachable"
    assert dead_url in ran.err and "secret" not in ran.err + ran.out


def test_a_failed_job_is_exit_code_4(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    ran = a2bas("train", name, "--algorithm", "sgd", "--option", "learning_rate=1000", expect=4)
    assert "failed" in ran.err and "1000" in ran.err


def test_a_key_is_sent_and_ctrl_c_cancels_the_job(a2bas, start_server, sqlite_url, monkeypatch):
    key = "a-key-for-this-test-alone"
    server = start_server(sqlite_url, "--job-workers", "0", api_key=key)
    upload(server.client, "idle")
    assert "A2BAS_API_KEY" in a2bas("jobs", "--url", server.url, expect=1).err

    environment = environment_for(url=server.url, api_key=key)
    with subprocess.Popen(
        [*A2BAS, "train", "idle"], env=environment, stderr=subprocess.PIPE, text=True
    ) as run:
        assert run.stderr.readline() == "waiting for a worker\n"
        run.send_signal(signal.SIGINT)
        assert "cancel" in run.stderr.read() and run.wait() == 130

    monkeypatch.setenv("A2BAS_API_KEY", key)
    monkeypatch.setenv("A2BAS_URL", server.url)
    (job,) = a2bas("jobs", "--json").json["items"]
    assert job["state"] == "cancelled"
    a2bas("jobs", job["id"], "--wait", expect=4)
    queued = a2bas("train", "idle", "--no-wait").out.strip()
    assert "is cancelled" in a2bas("jobs", queued, "--cancel").out


def test_a_terminal_gets_a_bar_and_a_pipe_gets_plain_lines(sqlite_server, name):
    environment = environment_for(url=sqlite_server.url) | {"TERM": "xterm", "LANG": "C.UTF-8"}
    piped = subprocess.run(
        [*A2BAS, "upload", "-", "--name", name], input=b"a,x,1\nb,x,2\n", env=environment, capture_output=True
    )
    assert piped.returncode == 0 and piped.stderr.startswith(b"uploading") and b"\x1b" not in piped.stderr

    screen, terminal = pty.openpty()
    with subprocess.Popen([*A2BAS, "train", name], env=environment, stdout=terminal, stderr=terminal) as run:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # How Linux says that the other end has closed.
            while chunk := os.read(screen, 65536):
                shown += chunk
    os.close(screen)
    assert run.returncode == 0 and "━" in shown.decode() and b"is live" in shown


def test_a_reader_that_leaves_early_causes_no_traceback(sqlite_server):
    reader, writer = os.pipe()
    os.close(reader)
    environment = environment_for(url=sqlite_server.url)
    run = subprocess.run([*A2BAS, "models"], env=environment, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")
