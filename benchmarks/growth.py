"""How an epoch's time and a job's memory grow with ten times the entries. The data is always synthetic."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import pyarrow as pa
from pyarrow import parquet

from benchmarks.report import table
from benchmarks.service import Service, growth, memory_watch, service
from benchmarks.speed import JOB, PLAIN
from core.synthetic import synthetic_codes

PIECE_ROWS, COLUMNS = 70_000, 10_677
SHORT_JOB = JOB | {"max_epochs": 15, "refine": PLAIN | {"max_rounds": 1}}


def pieces(count: int, entries: int) -> Iterator[Path]:
    """Parquet files of MovieLens 10M's shape, each with rows of its own."""
    rows = max(1, PIECE_ROWS * entries // 10_000_000)
    e, u, values = synthetic_codes(rows, COLUMNS, entries, rank=12, noise=0.75)
    with TemporaryDirectory() as folder:
        for k in range(count):
            path = Path(folder, "piece.parquet")
            parquet.write_table(pa.table({"user": e + k * rows, "item": u, "rating": values}), path)
            yield path


def upload_pieces(server: Service, name: str, count: int, entries: int) -> int:
    for k, path in enumerate(pieces(count, entries)):
        stored = server.upload(path, f"/v1/matrices/{name}/entries") if k else server.upload(path, name=name)
    return int(stored["entries"])


def run(arguments: Namespace) -> None:
    lines = []
    for count in (1, 10):
        with service(arguments.threads) as server:
            entries = upload_pieces(server, "m", count, arguments.entries)
            server.settle()
            with memory_watch(server.family) as found:
                server.train("m", SHORT_JOB)
            job = server.client.get("/v1/jobs").json()["items"][0]["id"]
            history = server.client.get(f"/v1/jobs/{job}/history").json()["items"]
            times = [point["details"]["seconds"] for point in history if point["stage"] == "plfa"]
            lines.append((entries, median(b - a for a, b in pairwise(times)), growth(found)))
    (_, first_time, first_memory) = lines[0]
    table(
        "PLFA and A²BAS through the service",
        ["entries", "epoch with validation, ms", "times", "MB above idle", "times", "bytes an entry"],
        (
            [
                f"{n:,}",
                round(1000 * t),
                f"{t / first_time:.1f}",
                round(m / 1e6),
                f"{m / first_memory:.1f}",
                round(m / n),
            ]
            for n, t, m in lines
        ),
    )
