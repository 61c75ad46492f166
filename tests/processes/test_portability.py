"""As much of Windows as Linux can imitate: what its Python lacks, and a launcher in front of that Python."""

import subprocess
import sys

import pytest

from tests.support.api import upload
from tests.support.customizing import customized
from tests.support.jobs import ENDLESS, ended, is_gone, job_processes, running, start
from tests.support.processes import A2BAS, Server, environment_for, wait_until

LIKE_WINDOWS = """
import os, select, signal, sys, types

# These have a branch for Windows, which cannot be taken here, so they keep what they need.
import asyncio, multiprocessing.connection, platformdirs, psutil, shutil, subprocess
from filelock import FileLock
for module in shutil, subprocess, psutil, sys.modules[FileLock.__module__]:
    for needed in os, signal:
        setattr(module, needed.__name__, types.SimpleNamespace(**vars(needed)))

for name in ("fcntl", "grp", "pwd", "resource", "termios", "uvloop"):
    sys.modules[name] = None
for name in (
    "nice setpriority getpriority fork killpg setsid getpgid getuid geteuid getgid sched_getaffinity pread "
    "pwrite fchmod statvfs O_NOFOLLOW O_NONBLOCK O_DIRECTORY"
).split():
    delattr(os, name)
for name in ("SIGKILL", "SIGHUP", "SIGALRM", "SIGSTOP", "SIGUSR1", "SIGPIPE", "alarm", "pthread_sigmask"):
    delattr(signal, name)
del select.select
sys.executable = os.path.join(os.path.dirname(__file__), "launcher")
"""


@pytest.fixture
def like_windows(tmp_path):
    (tmp_path / "launcher").write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    (tmp_path / "launcher").chmod(0o755)
    return lambda environment: customized(environment, tmp_path, LIKE_WINDOWS)


@pytest.mark.release
def test_the_demo_serves_uploads_and_trains_and_leaves_no_file_behind(like_windows, tmp_path):
    environment = like_windows(environment_for(job_niceness=1)) | {"TMPDIR": str(tmp_path)}
    demo = subprocess.run([*A2BAS, "demo"], env=environment, capture_output=True, text=True)
    assert demo.returncode == 0, demo.stderr
    assert "sitecustomize" not in demo.stderr
    assert not list(tmp_path.glob("a2bas-*"))


def test_it_is_the_interpreter_and_not_its_launcher_that_is_measured_and_killed(
    like_windows, sqlite_url, tmp_path, name
):
    server = Server(sqlite_url, max_job_silence_seconds=2, temp_dir=tmp_path)
    server.environment = like_windows(server.environment)
    with server:
        upload(server.client, name)
        job = running(server.client, start(server.client, f"matrices/{name}/train", **ENDLESS))
        _launcher, interpreter = job_processes(server)
        wait_until(lambda: list(tmp_path.glob(f"a2bas-memory-*/*_{interpreter.pid}_*")))
        interpreter.suspend()  # So that it cannot end by itself when its pipe closes.
        assert ended(server.client, job)["error"]["code"] == "job_stalled"
        wait_until(lambda: is_gone(interpreter), 10)
