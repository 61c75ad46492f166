"""A real server to measure, and a watch on the memory of processes."""

import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx
import psutil

SERVE = ("-m", "app", "serve")
UNITS = {"us": 1e-3, "ms": 1.0, "s": 1e3}


@dataclass(frozen=True)
class Load:
    requests: int
    rate: float
    # The 99th percentile.
    tail_ms: float
    # Of the serving process alone.
    cpu_seconds: float


@dataclass(frozen=True)
class Service:
    client: httpx.Client
    process: psutil.Process
    ready_seconds: float

    def family(self) -> list[psutil.Process]:
        return [self.process, *self.process.children(recursive=True)]

    def settle(self) -> None:
        """Wait until the children have loaded their kernels and all is quiet."""
        used, before = 0.0, -1.0
        while used - before > 0.1:
            time.sleep(1.5)
            with suppress(psutil.Error):
                used, before = sum(sum(process.cpu_times()[:2]) for process in self.family()), used

    def upload(self, path: Path, route: str = "/v1/matrices", **query: str) -> Any:
        """With curl, since a Python client would take a good part of a core from the server."""
        url = str(self.client.build_request("POST", route, params=query).url)
        command = [
            "curl",
            "--silent",
            "--fail-with-body",
            "--noproxy",
            "*",
            "-X",
            "POST",
            "-T",
            str(path),
            url,
        ]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    def load(self, route: str, seconds: int = 3, *options: str) -> Load:
        """Sixteen clients that each send a request as soon as their last is answered."""
        command = [
            "wrk",
            "-t1",
            "-c16",
            f"-d{seconds}s",
            "--latency",
            str(self.client.base_url.join(route)),
            *options,
        ]
        before = sum(self.process.cpu_times()[:2])
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        found = re.search(r"(?s)99%\s+([\d.]+)(\w+)\s+(\d+) requests.*Requests/sec:\s+(\S+)", output)
        if "Non-2xx" in output or not found:
            raise SystemExit(f"wrk met errors:\n{output}")
        used = sum(self.process.cpu_times()[:2]) - before
        return Load(int(found[3]), float(found[4]), float(found[1]) * UNITS[found[2]], used)

    def start(self, matrix: str, body: dict[str, Any]) -> str:
        return self.client.post(f"/v1/matrices/{matrix}/train", json=body).raise_for_status().json()["id"]

    def train(self, matrix: str, body: dict[str, Any]) -> Any:
        route = f"/v1/jobs/{self.start(matrix, body)}"
        while not (job := self.client.get(route, params={"wait": 60}).json())["finished_at"]:
            pass
        if job["state"] != "succeeded":
            raise SystemExit(f"The job failed: {job['error']}")
        return job["result"]


@contextmanager
def service(
    threads: int,
    command: Sequence[str] = SERVE,
    folder: Path | None = None,
    checkout: Path | None = None,
    **settings: Any,
) -> Iterator[Service]:
    """`a2bas serve` on a new SQLite database, or on the one in `folder`. `checkout` has the code to run."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with (
        TemporaryDirectory() as scratch,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=900) as client,
    ):
        settings = {
            "threads": threads,
            "database_url": f"sqlite:///{folder or scratch}/a2bas.sqlite3",
        } | settings
        environment = {name: value for name, value in os.environ.items() if not name.startswith("A2BAS_")}
        environment |= {f"A2BAS_{name.upper()}": str(value) for name, value in settings.items()}
        environment |= {"PYTHONPATH": str(checkout)} if checkout else {}
        began, log = time.perf_counter(), Path(scratch, "log")
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, *command, "--port", str(port)],
                cwd=checkout,
                env=environment,
                stdout=output,
                stderr=output,
            )
        try:
            while not _ready(client):
                if process.poll() is not None:
                    raise SystemExit(f"The server stopped:\n{log.read_text()}")
                time.sleep(0.01)
            yield Service(client, psutil.Process(process.pid), time.perf_counter() - began)
        finally:
            process.terminate()
            process.wait()


def _ready(client: httpx.Client) -> bool:
    with suppress(httpx.TransportError):
        return client.get("/health/ready").is_success
    return False


@contextmanager
def memory_watch(processes: Callable[[], list[psutil.Process]]) -> Iterator[dict[int, tuple[int, int]]]:
    """Fills in each process's resident bytes at the start and at their peak, sampled every 5 ms."""
    watched, stop = processes(), threading.Event()
    found = {process.pid: (process.memory_info().rss,) * 2 for process in watched}

    def watch() -> None:
        while not stop.wait(0.005):
            for process in watched:
                with suppress(psutil.Error):
                    idle, peak = found[process.pid]
                    found[process.pid] = idle, max(peak, process.memory_info().rss)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        stop.set()
        thread.join()


def growth(found: dict[int, tuple[int, int]]) -> int:
    """Bytes above idle, with every process taken at its own peak."""
    return sum(peak - idle for idle, peak in found.values())
