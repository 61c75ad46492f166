"""Lists with repeats at three cuts of a shop's log, judged on known customers' next fortnight."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.logs import Trained, ndcg, read_log
from benchmarks.report import table
from core.ranker import DAY

K, FORTNIGHT = 10, 14 * DAY
# The cuts, in days before the log's end.
CUTS = (98, 56, 14)


def at_cut(log: pd.DataFrame, days: int, arguments: Namespace) -> list[Any]:
    cut = log.time.max() - days * DAY
    past, future = log[log.time <= cut], log[(log.time > cut) & (log.time <= cut + FORTNIGHT)]
    wanted = future[future.row.isin(past.row)].groupby("row").column.agg(set).to_dict()
    had = past.groupby("row").column.agg(set).to_dict()
    # The rival lists a row's most-bought, the latest first among equals, and then the most popular.
    counts = (
        past.groupby(["row", "column"])
        .time.agg(["size", "max"])
        .sort_values(["size", "max"], ascending=False)
    )
    own, popular = counts.reset_index().groupby("row").column.agg(list), past.column.value_counts().index[:K]
    ours = Trained(past, arguments)
    rival, repeats, unordered = (
        np.mean([ndcg(listed(row), columns) for row, columns in wanted.items()])
        for listed in (
            lambda row: list(dict.fromkeys([*own[row][:K], *popular]))[:K],
            lambda row: ours.for_row(row, K, True),
            lambda row: ours.for_row(row, K, True, in_order=False),
        )
    )
    new = np.mean(
        [ndcg(ours.for_row(row, K, False), rest) for row in wanted if (rest := wanted[row] - had[row])]
    )
    said = (report["test"]["known"]["ndcg"] for report in (ours.report["with_repeats"], ours.report))
    date = pd.Timestamp(cut, unit="ms").date()
    return [
        date,
        len(wanted),
        rival,
        repeats,
        f"{repeats / rival:.3f}",
        next(said),
        unordered,
        new,
        next(said),
    ]


def run(arguments: Namespace) -> None:
    if arguments.file is None:
        raise SystemExit("This benchmark needs a CSV file of row, column and time.")
    header = ["cut", "rows", "most-bought", "a2bas", "ratio", "the job said", "as for a read key"]
    log, header = read_log(arguments.file), [*header, "new columns only", "the job said"]
    table(f"NDCG@{K} in the next fortnight", header, (at_cut(log, days, arguments) for days in CUTS))
