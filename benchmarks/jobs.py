"""What users wait for, over HTTP, against another checkout of a2bas and against LIBMF."""

import io
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.datasets import PAPER_SPLIT, as_csv, divide, hold_back, load
from benchmarks.logs import ndcg
from benchmarks.report import in_turn, ratio, rmse, seconds, spread, table
from benchmarks.service import Service, service
from benchmarks.speed import JOB
from benchmarks.tuning import tuned_peers
from core.entries import concatenate

REQUESTS: dict[str, dict[str, Any]] = {
    "{}": {},
    '{"refine": {}, "ranking": null}': {"refine": {}, "ranking": None},
    '{"ranking": {}}': {"ranking": {}},
    "PLFA and plain A²BAS, with a given λ": JOB,
}
BATCH = 500_000


def run(arguments: Namespace) -> None:
    if arguments.against is None:
        raise SystemExit("This benchmark needs --against, a checkout of another release.")
    matrix = load(arguments)
    given, held = hold_back(matrix, 0.1, 0)
    with as_csv(held) as path:
        unseen = pd.read_csv(path, dtype={"user": str, "item": str})
    with (
        as_csv(given) as path,
        service(arguments.threads) as ours,
        service(arguments.threads, checkout=arguments.against) as theirs,
    ):
        servers = ours, theirs
        header = [
            "",
            "seconds",
            "the other's",
            "times as fast",
            "RMSE",
            "the other's",
            "NDCG@10",
            "the other's",
        ]
        for server in servers:
            server.upload(path, name="m")
        table("Jobs, scored on a tenth that was never uploaded", header, _jobs(servers, unseen, arguments))
        table("Serving", ["", "a2bas", "the other", "ratio"], _serving(servers, path, arguments.repeats))
    if not arguments.no_peers:
        best, parts = tuned_peers(matrix, arguments, ["LIBMF"])["LIBMF"], divide(given, PAPER_SPLIT)
        # Like the jobs, LIBMF learns from all that was uploaded.
        parts = replace(parts, training=concatenate([parts.training, parts.validation, parts.test]))
        times = [
            peers.libmf(parts, 20, arguments.threads, **best["settings"]).seconds
            for _ in range(arguments.repeats)
        ]
        table("LIBMF at its best", ["settings", "seconds"], [[best["settings"], spread(times)]])


def _jobs(
    servers: tuple[Service, Service], unseen: pd.DataFrame, arguments: Namespace
) -> Iterator[list[Any]]:
    liked = unseen[unseen.rating >= arguments.liked].groupby("user").item.agg(set).to_dict()
    latest: dict[int, str] = {}

    def job(k: int, body: dict[str, Any]) -> float:
        for server in servers:
            server.settle()
        latest[k] = f"m{time.time_ns()}"
        return seconds(lambda: servers[k].train("m", body | {"model": latest[k]}))

    for name, body in REQUESTS.items():
        ours, theirs = in_turn(arguments.repeats, partial(job, 0, body), partial(job, 1, body))
        errors = [_error(server, latest[k], unseen) for k, server in enumerate(servers)]
        has_lists = body.get("ranking", {}) is not None
        gains = [_ndcg(server, latest[k], liked) if has_lists else "" for k, server in enumerate(servers)]
        yield [name, spread(ours), spread(theirs), ratio(theirs, ours), *errors, *gains]


def _error(server: Service, model: str, unseen: pd.DataFrame) -> float:
    estimates: list[float] = []
    for start in range(0, len(unseen), BATCH):
        own = unseen[start : start + BATCH]
        body = {"rows": own.user.tolist(), "columns": own.item.tolist()}
        answer = server.client.post(f"/v1/models/{model}/predict", json=body)
        estimates += answer.raise_for_status().json()["values"]
    return rmse(np.array(estimates) - unseen.rating.to_numpy())


def _ndcg(server: Service, model: str, liked: dict[str, set[str]]) -> float:
    answer = server.client.get(f"/v1/models/{model}/recommendations?format=csv").raise_for_status()
    lists = pd.read_csv(io.BytesIO(answer.content), dtype=str).groupby("row").column.agg(list).to_dict()
    return float(np.mean([ndcg(lists[row], wanted) for row, wanted in liked.items() if row in lists]))


def _serving(servers: tuple[Service, Service], path: Path, repeats: int) -> Iterator[list[str]]:
    def upload(server: Service) -> float:
        server.settle()
        return seconds(lambda: server.upload(path))

    def predictions(server: Service) -> float:
        server.settle()
        model = server.client.get("/v1/models").json()["items"][0]["name"]
        return server.load(f"/v1/models/{model}/predict?row=1&column=1").rate

    for name, measure in {"an upload, s": upload, "single predictions a second": predictions}.items():
        ours, theirs = in_turn(repeats, *(partial(measure, server) for server in servers))
        yield [name, spread(ours), spread(theirs), ratio(ours, theirs)]
