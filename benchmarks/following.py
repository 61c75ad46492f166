"""The newest tenth of a file with times, replayed as events to a model that follows and one that does not."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from app.matrices.readers.options import ReadOptions
from app.matrices.readers.read import read_file
from benchmarks.datasets import UNLIMITED
from benchmarks.report import rmse, table
from benchmarks.service import Service, service

K = 10
# A row's entries are one visit while each comes this soon after the last, in milliseconds.
VISIT = 30 * 60_000
RECIPE = {"split": {"by": "time"}, "refine": {}}
MODELS = ("frozen", "following")


@dataclass
class Scores:
    ndcg: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)


def run(arguments: Namespace) -> None:
    entries = _by_time(arguments.file)
    cut = len(entries) * 9 // 10
    with service(arguments.threads) as server:
        _train(server, entries[:cut], arguments.liked)
        scores = _replay(server, entries[cut:], arguments.liked)
    title = f"{len(entries) - cut:,} entries replayed after {cut:,}; {len(scores['frozen'].ndcg):,} lists"
    lines = ([name, float(np.mean(own.ndcg)), rmse(np.array(own.errors))] for name, own in scores.items())
    table(title, ["", f"NDCG@{K}", "RMSE"], lines)


def _by_time(path: Path | None) -> pd.DataFrame:
    read = read_file(path, ReadOptions.model_validate({}), UNLIMITED) if path else None
    if read is None or read.times is None:
        raise SystemExit("Give a file of values with times.")
    rows, columns = np.array(read.row_ids)[read.rows], np.array(read.column_ids)[read.columns]
    entries = pd.DataFrame({"row": rows, "column": columns, "value": read.values, "time": read.times})
    return entries.sort_values("time", kind="stable")


def _train(server: Service, entries: pd.DataFrame, liked: float) -> None:
    """The same recipe and seed give both models the same version."""
    with TemporaryDirectory() as folder:
        entries.to_csv(path := Path(folder, "entries.csv"), index=False)
        server.upload(path, name="m")
    for name in MODELS:
        server.train("m", RECIPE | {"model": name, "ranking": {"liked": liked}})
    server.client.put("/v1/models/following/follow", json={"entries": True}).raise_for_status()


def _replay(server: Service, entries: pd.DataFrame, liked: float) -> dict[str, Scores]:
    """Each value is predicted before its event is sent. A visit's list is asked for before its first.

    The frozen model is told what the row has had since, so that it wastes no place on those.
    """

    def post(route: str, **body: Any) -> Any:
        return server.client.post(f"/v1/{route}", json=body).raise_for_status().json()

    scores, had = {name: Scores() for name in MODELS}, dict[str, list[str]]()
    for entry, wanted in zip(entries.itertuples(index=False), _wanted(entries, liked), strict=True):
        row, column, value, _ = entry
        for name, own in scores.items():
            if wanted:
                items = post(f"models/{name}/recommend", row=row, n=K, exclude=had.get(row, []))["items"]
                own.ndcg.append(_ndcg([item["id"] for item in items], wanted))
            own.errors.append(
                post(f"models/{name}/predict", rows=[row], columns=[column])["values"][0] - value
            )
        post("matrices/m/events", entries=[list(entry)])
        had.setdefault(row, []).append(column)
    return scores


def _wanted(entries: pd.DataFrame, liked: float) -> Iterator[set[str]]:
    """For the entry that begins a visit, the columns that were liked in it. For the others, none."""
    begins = ~(entries.groupby("row").time.diff() <= VISIT)
    visits = entries.assign(visit=begins.groupby(entries.row).cumsum())
    hits = visits[visits.value >= liked].groupby(["row", "visit"]).column.agg(set).to_dict()
    for first, row, visit in zip(begins, visits.row, visits.visit, strict=True):
        yield hits.get((row, visit), set()) if first else set()


def _ndcg(listed: list[str], wanted: set[str]) -> float:
    gains = 1 / np.log2(np.arange(K) + 2)
    return float(gains[: len(listed)] @ [own in wanted for own in listed] / gains[: len(wanted)].sum())
