"""A throwaway `a2bas serve` for commands that must work with nothing set up."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from app.cli.console import SECONDS_OF_PATIENCE, warn
from app.cli.failure import ExitCode, Failure
from app.client import Client, Error, JobFailed, Json
from app.client.progress import Show

HOST = "127.0.0.1"
SECONDS_TO_START = 120
SECONDS_TO_STOP = 20
SECONDS_FOR_CHILDREN = 2
# The user's own database, key and cluster have no part in a throwaway service.
NOT_INHERITED = ("A2BAS_DATABASE_URL", "A2BAS_API_KEY", "A2BAS_DASK_SCHEDULER")
COMPILING_NOTICE = (
    "The first run on a machine compiles the numerical kernels, which takes some 15 seconds. "
    "Later runs reuse them."
)


class OwnClient(Client):
    """The client of a temporary service. It fails a job whose worker cannot start, as no other will come."""

    def _show_job(self, job: Json, show: Show, with_errors: bool) -> None:
        for warning in job["warnings"]:
            if warning["code"] == "worker_cannot_start":
                raise JobFailed(warning["code"], warning["detail"], job=job)
        super()._show_job(job, show, with_errors)


@dataclass(frozen=True)
class LocalServer:
    client: Client
    process: subprocess.Popen[bytes]
    log: Path

    def stopped(self) -> Failure:
        lines = self.log.read_text(errors="replace").strip().splitlines() or ["it gave no reason"]
        return Failure(f"The temporary service stopped: {lines[-1]}", "service_stopped", ExitCode.UNAVAILABLE)


@contextmanager
def local_server(port: int = 0) -> Iterator[LocalServer]:
    port = _free_port(port)
    with (
        tempfile.TemporaryDirectory(prefix="a2bas-", ignore_cleanup_errors=True) as folder,
        OwnClient(f"{HOST}:{port}", key="", on_warning=warn, patience=SECONDS_OF_PATIENCE) as client,
    ):
        environment = {name: value for name, value in os.environ.items() if name not in NOT_INHERITED}
        environment["A2BAS_DATABASE_URL"] = f"sqlite:///{Path(folder, 'a2bas.sqlite3')}"
        # Someone is waiting for the job, and there are no other requests to yield to.
        environment.setdefault("A2BAS_JOB_NICENESS", "0")
        # -P keeps an `app` package in the working directory from being taken for ours.
        command = [sys.executable, "-P", "-m", "app", "serve", "--host", HOST, "--port", str(port)]
        log = Path(folder, "service.log")
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        try:
            server = LocalServer(client, process, log)
            _wait_until_ready(server)
            yield server
        finally:
            _stop(process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    """Stop the service and its children, which on Windows would outlive it and keep its files open."""
    children: list[psutil.Process] = []
    with suppress(psutil.Error):
        children = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(SECONDS_TO_STOP)
    process.kill()
    process.wait()
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(children, SECONDS_FOR_CHILDREN)


def _free_port(port: int) -> int:
    try:
        with socket.create_server((HOST, port)) as probe:
            return probe.getsockname()[1]
    except (OSError, OverflowError):
        raise Failure(f"Port {port} cannot be used; choose another with --port.", "port_unusable") from None


def _wait_until_ready(server: LocalServer) -> None:
    deadline = time.monotonic() + SECONDS_TO_START
    while server.process.poll() is None:
        try:
            server.client.ready()
            return
        except Error:
            if time.monotonic() > deadline:
                detail = f"The temporary service was not ready after {SECONDS_TO_START} seconds."
                raise Failure(detail, "service_stopped", ExitCode.UNAVAILABLE) from None
            time.sleep(0.05)
    raise server.stopped()
