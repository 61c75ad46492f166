"""A whole ranking job against one fit of implicit, and a list from a million columns against one by value."""

import time
from argparse import Namespace
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

from benchmarks.datasets import as_csv, entries_of
from benchmarks.ranking import Contest, implicit_als, liked_pairs
from benchmarks.report import in_turn, ratio, seconds, spread, table
from benchmarks.service import Service, memory_watch, service
from core.synthetic import synthetic_matrix

FORMATS = ("csv", "parquet")


def run(arguments: Namespace) -> None:
    _job(arguments)
    _million_columns(arguments)


def _timed_job(server: Service, body: dict) -> tuple[float, int, dict]:
    """Seconds, the peak bytes of the largest process, and the result."""
    with memory_watch(server.family) as memory:
        began = time.perf_counter()
        result = server.train("m", body)
    return time.perf_counter() - began, max(peak for _, peak in memory.values()), result


def _job(arguments: Namespace) -> None:
    matrix = liked_pairs(arguments)
    pairs = Contest(matrix, arguments).pairs(entries_of(matrix))
    with as_csv(matrix) as path, service(arguments.threads) as server:
        server.upload(path, name="m", value_field="none")
        server.settle()
        fits = [
            seconds(lambda: implicit_als(pairs, arguments.threads, 128, 50, 3))
            for _ in range(arguments.repeats)
        ]
        took, peak, result = _timed_job(server, {})
        everyone = _everyone(server, pairs, arguments)
    own, plain = result["ranking"]["test"]["ndcg"], result["ranking"]["popular"]["test"]["ndcg"]
    header = ["one implicit fit, s", "the job, s", "in fits", "peak GB", "test NDCG", "popular"]
    line = [spread(fits), f"{took:.0f}", ratio([took], fits), f"{peak / 1e9:.2f}", own, plain]
    table("A whole job, with tuning and a refit, against 15 sweeps at 128 factors", header, [line])
    table("Everyone's top ten", ["", "downloaded, s", "implicit in process, s", "times as long"], everyone)


def _everyone(server: Service, pairs: Any, arguments: Namespace) -> list[list[str]]:
    """A list costs implicit the same however long it trained."""
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(128, iterations=1, num_threads=arguments.threads)
        peer.fit(pairs, show_progress=False)

    def download(format: str) -> float:
        route = f"/v1/models/m/recommendations?format={format}"
        return seconds(lambda: server.client.get(route).raise_for_status())

    def batch(blas_threads: int) -> float:
        with threadpool_limits(blas_threads, "blas"):
            return seconds(lambda: peer.recommend(np.arange(pairs.shape[0]), pairs, N=10))

    timers = [partial(download, format) for format in FORMATS] + [
        partial(batch, n) for n in (1, arguments.threads)
    ]
    *ours, narrow, wide = in_turn(arguments.repeats, *timers)
    theirs = min(narrow, wide, key=median)
    return [
        [name, spread(own), spread(theirs), ratio(own, theirs)]
        for name, own in zip(FORMATS, ours, strict=True)
    ]


def _million_columns(arguments: Namespace) -> None:
    matrix = synthetic_matrix(100_000, 1_400_000, 8_000_000, skew=0.8)
    rows = matrix.rows.texts(np.arange(0, len(matrix.rows), 500))
    with as_csv(matrix) as path, service(arguments.threads) as server:
        server.upload(path, name="m")
        server.settle()
        took, peak, _ = _timed_job(server, {"regularization": 0.05, "max_epochs": 5, "ranking": {}})

        def one_list(by: str) -> float:
            def ask(row: str) -> None:
                server.client.post("/v1/models/m/recommend", json={"row": row, "by": by}).raise_for_status()

            return median(seconds(lambda row=row: ask(row)) for row in rows)  # type: ignore[misc]

        value, relevance = in_turn(
            arguments.repeats, lambda: one_list("value"), lambda: one_list("relevance")
        )
    header = ["the job, s", "peak GB", "a list by value, ms", "by relevance, ms", "times as long"]
    line = [
        f"{took:.0f}",
        f"{peak / 1e9:.2f}",
        spread(value, 1000),
        spread(relevance, 1000),
        ratio(relevance, value),
    ]
    table(f"Synthetic: {matrix.entry_count:,} entries in {len(matrix.columns):,} columns", header, [line])
