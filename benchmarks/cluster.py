"""Dask workers against local threads, and a matrix that no one process has room for."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil
from distributed import Client, LocalCluster

from benchmarks.datasets import as_csv, load
from benchmarks.growth import SHORT_JOB, upload_pieces
from benchmarks.report import in_turn, ratio, seconds, spread, table
from benchmarks.service import Service, memory_watch, service
from benchmarks.speed import JOB, PLAIN
from core.matrix import Matrix

# What each process may use. Dask's nanny ends a worker that passes 95% of it, and a2bas its own job process.
ALLOWED = 1_400_000_000


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    header = ["job", "two workers, s", "two threads, s", "ratio", "same errors"]
    table("Two one-thread workers against two local threads", header, _speed(matrix, arguments))
    table(
        f"Four workers, {ALLOWED / 1e6:,.0f} MB allowed for each process",
        ["", "peak, MB"],
        _memory(arguments),
    )


@contextmanager
def _workers(count: int) -> Iterator[tuple[str, list[psutil.Process]]]:
    settings = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": ALLOWED,
    }
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield cluster.scheduler_address, [psutil.Process(pid) for pid in client.run(os.getpid).values()]


def _speed(matrix: Matrix, arguments: Namespace) -> Iterator[list[Any]]:
    with _workers(2) as (address, _), service(2) as local, service(2, dask_scheduler=address) as remote:
        with as_csv(matrix) as path:
            for server in (local, remote):
                server.upload(path, name="m")
        bayes = JOB | {"refine": PLAIN | {"algorithm": "bayes", "max_rounds": 8}}
        for name, body in {"PLFA and A²BAS": JOB, "PLFA and 8 rounds of bayes": bayes}.items():
            yield [name, *_race(remote, local, body | {"promote": True}, arguments.repeats)]


def _race(remote: Service, local: Service, body: dict[str, Any], repeats: int) -> list[Any]:
    # The first job on a worker loads the kernels.
    same = remote.train("m", body)["metrics"] == local.train("m", body)["metrics"]
    there, here = in_turn(
        repeats,
        lambda: seconds(lambda: remote.train("m", body)),
        lambda: seconds(lambda: local.train("m", body)),
    )
    return [spread(there), spread(here), ratio(there, here), same]


def _memory(arguments: Namespace) -> Iterator[list[Any]]:
    with TemporaryDirectory() as folder:
        with service(2, folder=Path(folder)) as server:
            entries = upload_pieces(server, "m", 10, arguments.entries)
            with memory_watch(server.family) as alone:
                expected = server.train("m", SHORT_JOB | {"model": "alone"})["metrics"]
        yield [
            f"one machine, {entries:,} synthetic entries",
            round(max(peak for _, peak in alone.values()) / 1e6),
        ]
        with (
            _workers(4) as (address, workers),
            service(1, folder=Path(folder), dask_scheduler=address, max_memory_bytes=ALLOWED) as server,
        ):
            server.settle()
            with memory_watch(lambda: [*workers, *server.family()]) as found:
                same = server.train("m", SHORT_JOB)["metrics"] == expected
    for k, worker in enumerate(workers, 1):
        idle, peak = found.pop(worker.pid)
        yield [f"worker {k} ({idle / 1e6:.0f} when idle)", round(peak / 1e6)]
    yield ["coordinator", round(max(peak for _, peak in found.values()) / 1e6)]
    yield ["same errors as one machine", same]
