"""The service over loopback: uploads, predictions, memory and start-up."""

import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import orjson
import pandas as pd

from benchmarks.datasets import PAPER_SPLIT, Parts, as_csv, divide, load
from benchmarks.peers import surprise_trainset
from benchmarks.report import in_turn, ratio, seconds, spread, table
from benchmarks.service import Service, growth, memory_watch, service
from benchmarks.speed import JOB
from core.entries import Entries
from core.matrix import Matrix

BATCH = 100_000


def run(arguments: Namespace) -> None:
    matrix, header = load(arguments), ["", "a2bas", "peer", "ratio"]
    with as_csv(matrix) as path, TemporaryDirectory() as folder:
        with service(arguments.threads, ("-m", "benchmarks.empty_route", "serve"), Path(folder)) as server:
            table(
                "Memory",
                ["", "bytes an entry above idle", "largest process, MB"],
                _memory(server, path, matrix),
            )
            with as_csv(matrix, "id-{:0>7}") as worded:
                files = {"ids as given": path, "text ids": worded}
                lines = ([name, *_upload(server, own, arguments.repeats)] for name, own in files.items())
                table("Seconds until stored, against pandas.read_csv", header, lines)
            table("Predictions", header, _predictions(server, matrix, arguments.repeats))
        table("Start-up", header, _start_up(arguments, Path(folder)))


def _memory(server: Service, path: Path, matrix: Matrix) -> Iterator[list[Any]]:
    for name, action in {
        "upload": lambda: server.upload(path, name="m"),
        "PLFA and A²BAS": lambda: server.train("m", JOB),
        "the same on defaults, with a refit": lambda: server.train("m", {"model": "other", "refine": {}}),
    }.items():
        server.settle()
        with memory_watch(server.family) as found:
            action()
        yield [
            name,
            round(growth(found) / matrix.entry_count),
            round(max(peak for _, peak in found.values()) / 1e6),
        ]


def _upload(server: Service, path: Path, repeats: int) -> list[str]:
    def upload() -> float:
        server.settle()
        return seconds(lambda: server.upload(path))

    def read_csv() -> float:
        server.settle()
        return seconds(lambda: pd.read_csv(path))

    ours, theirs = in_turn(repeats, upload, read_csv)
    return [spread(ours), spread(theirs), ratio(ours, theirs)]


def _rate(server: Service, route: str) -> float:
    return server.load(route).rate


def _predictions(server: Service, matrix: Matrix, repeats: int) -> Iterator[list[str]]:
    single = f"/v1/models/m/predict?row={matrix.rows.texts([0])[0]}&column={matrix.columns.texts([0])[0]}"
    server.settle()
    with service(1, ("-m", "uvicorn", "benchmarks.empty_route:bare", "--no-access-log")) as bare:
        routes = ((server, single), (server, "/empty"), (bare, "/health/ready"))
        ours, empty, alone = in_turn(repeats, *(partial(_rate, *route) for route in routes))
    yield ["single, a second; an empty FastAPI route", spread(ours), spread(empty), ratio(ours, empty)]
    yield ["the same; that route in a bare app with no log", spread(ours), spread(alone), ratio(ours, alone)]

    def while_training() -> float:
        endless = {
            "model": "busy",
            "algorithm": "sgd",
            "max_epochs": 100_000,
            "options": {"patience": 100_000},
        }
        job = server.start("m", endless | {"regularization": 0.03})
        time.sleep(2)
        tail = server.load(single).tail_ms
        server.client.post(f"/v1/jobs/{job}/cancel").raise_for_status()
        server.settle()
        return tail

    busy, idle = in_turn(repeats, while_training, lambda: server.load(single).tail_ms)
    yield ["99th percentile while a job trains, ms; idle", spread(busy), spread(idle), ratio(busy, idle)]
    yield _batch(server, matrix, repeats)
    yield _following(server, matrix, single, repeats)


def _following(server: Service, matrix: Matrix, single: str, repeats: int) -> list[str]:
    """Once the matrix has gained some events, one of them in the row that is asked about."""
    rows, columns = matrix.rows.texts(), matrix.columns.texts()
    events = [[rows[k % len(rows)], columns[7 * k % len(columns)], 3] for k in range(10_000)]
    server.client.post("/v1/matrices/m/events", json={"entries": events}).raise_for_status()
    server.client.get("/v1/matrices/m").raise_for_status()

    def rate(method: str, body: Any = None) -> float:
        server.client.request(method, "/v1/models/m/follow", json=body).raise_for_status()
        server.settle()
        return _rate(server, single)

    ours, alone = in_turn(repeats, partial(rate, "PUT", {"entries": True}), partial(rate, "DELETE"))
    return ["single, following; not following", spread(ours), spread(alone), ratio(ours, alone)]


def _batch(server: Service, matrix: Matrix, repeats: int) -> list[str]:
    from surprise import SVD

    parts = divide(matrix, PAPER_SPLIT)
    e, u = parts.test.rows[:BATCH], parts.test.columns[:BATCH]
    body = orjson.dumps({"rows": matrix.rows.texts(e), "columns": matrix.columns.texts(u)})
    # A prediction costs Surprise the same however long it trained, so one entry for each id will do.
    firsts = np.union1d(*(np.unique(side, return_index=True)[1] for side in parts.training[:2]))
    few = Entries(*(array[firsts] for array in parts.training))
    peer = SVD(20, 1).fit(surprise_trainset(Parts(parts.shape, parts.bounds, few, few, few)))
    pairs = list(zip(map(str, e.tolist()), map(str, u.tolist()), strict=True))
    ours, theirs = in_turn(
        3 * repeats,
        lambda: seconds(lambda: server.client.post("/v1/models/m/predict", content=body).raise_for_status()),
        lambda: seconds(lambda: [peer.predict(row, column).est for row, column in pairs]),
    )
    name = f"{len(pairs):,} pairs over HTTP, ms; Surprise in process"
    return [name, spread(ours, 1000), spread(theirs, 1000), f"{ratio(theirs, ours)} times as fast"]


def _start_up(arguments: Namespace, folder: Path) -> Iterator[list[str]]:
    first_answers, first_jobs = [], []

    def start() -> float:
        with service(arguments.threads, folder=folder) as server:
            first_answers.append(seconds(lambda: server.client.get("/v1/models/m/predict?row=1&column=1")))
            entries = {"entries": [[k % 20, k % 17, k % 5] for k in range(300)]}
            began = time.perf_counter()
            name = server.client.post("/v1/matrices", json=entries).json()["name"]
            server.train(name, {"regularization": 0.05, "max_epochs": 5, "refine": {"algorithm": "bayes"}})
            first_jobs.append(time.perf_counter() - began)
            return server.ready_seconds

    command = [sys.executable, "-c", "import fastapi, sqlalchemy, numba"]
    ours, imports = in_turn(
        arguments.repeats + 2, start, lambda: seconds(lambda: subprocess.run(command, check=True))
    )
    yield [
        "seconds until ready; importing FastAPI, SQLAlchemy, numba",
        spread(ours),
        spread(imports),
        ratio(ours, imports),
    ]
    yield ["then a first prediction, ms", spread(first_answers, 1000), "", ""]
    yield ["then a first tiny upload and job, seconds", spread(first_jobs), "", ""]
