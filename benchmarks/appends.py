"""Small changes to a large matrix, over loopback. With PYTHONPATH set, the server is that source tree's."""

import statistics
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.datasets import as_csv, load
from benchmarks.report import seconds, table
from benchmarks.service import SERVE, Service, service
from core.matrix import Matrix

ROUTE = "/v1/matrices/m"
TIMED = 50


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    # -P keeps this folder off the server's path.
    with as_csv(matrix) as path, service(arguments.threads, ("-P", *SERVE)) as server:
        server.upload(path, name="m")
        server.settle()
        header = ["", "median, ms", "slowest, ms"]
        table("Changes, one after another", header, _changes(server, matrix, arguments.appends))


def _changes(server: Service, matrix: Matrix, appends: int) -> Iterator[list[Any]]:
    draw, sides = np.random.default_rng(0), (matrix.rows.texts(), matrix.columns.texts())
    values = np.concatenate([block.values[:10] for block in matrix.blocks])
    pairs: list[list[str]] = []

    def append(lines: int) -> float:
        new = [[side[draw.integers(len(side))] for side in sides] for _ in range(lines)]
        pairs.extend(new)
        text = "".join(
            f"{row},{column},{value}\n"
            for (row, column), value in zip(new, draw.choice(values, lines), strict=True)
        )
        return seconds(partial(send, "entries", content=f"row,column,value\n{text}"))

    def send(route: str, **body: Any) -> None:
        server.client.post(f"{ROUTE}/{route}", **body).raise_for_status()

    def line(name: str, times: list[float]) -> list[str]:
        return [name, f"{statistics.median(times) * 1000:,.1f}", f"{max(times) * 1000:,.0f}"]

    times = [append(1) for _ in range(appends)]
    yield line(f"append one line: the first {TIMED}", times[:TIMED])
    yield line(f"the last {TIMED} of {appends:,}", times[-TIMED:])
    yield line(
        "remove one pair",
        [seconds(partial(send, "remove", json={"pairs": [pair]})) for pair in pairs[:TIMED]],
    )
    for lines in (100, 10_000):
        yield line(f"append {lines:,} lines", [append(lines) for _ in range(20)])
