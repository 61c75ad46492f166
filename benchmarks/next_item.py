"""The next choice: each row's last, which is never uploaded, or each click of a test file's sessions."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.logs import Covisitation, Trained, histories, ndcg, read_log
from benchmarks.report import table

K, SESSION_K = 10, 20


def last_choices(log: pd.DataFrame, arguments: Namespace) -> Iterator[list[Any]]:
    is_last = ~log.duplicated("row", keep="last")
    past, last = log[~is_last], dict(zip(log.row[is_last], log.column[is_last], strict=True))
    ours, rival, rows = Trained(past, arguments), Covisitation(past), dict(histories(past))
    contestants = {
        "co-visitation of the last three": lambda row: rival.for_visitor(rows[row], K, False),
        f"a2bas, trained in {ours.seconds:.0f} s of CPU time": lambda row: ours.for_row(row, K, False),
        "the same without the stored order, as for a read key": lambda row: ours.for_row(
            row, K, False, False
        ),
    }
    for name, listed in contestants.items():
        gains = np.array([ndcg(listed(row), {last[row]}) for row in rows])
        yield [name, gains.mean(), gains.std() / len(gains) ** 0.5]


def next_clicks(log: pd.DataFrame, test: pd.DataFrame, arguments: Namespace) -> Iterator[list[Any]]:
    contestants: dict[str, Covisitation | Trained] = {
        "the last three, and co-visitation": Covisitation(log),
        "a2bas": Trained(log, arguments),
    }
    clicks = [(own[:k], own[k]) for _, own in histories(test) for k in range(1, len(own))]
    for repeats in (True, False):
        asked = [(before, click) for before, click in clicks if repeats or click not in before]
        for name, contestant in contestants.items():
            lists = ((contestant.for_visitor(before, SESSION_K, repeats), click) for before, click in asked)
            ranks = np.array(
                [1 / (listed.index(click) + 1) if click in listed else 0 for listed, click in lists]
            )
            yield [name, "all" if repeats else "of new items", len(asked), (ranks > 0).mean(), ranks.mean()]


def run(arguments: Namespace) -> None:
    if arguments.file is None:
        raise SystemExit("This benchmark needs a CSV file of row, column and time.")
    log = read_log(arguments.file)
    if arguments.test:
        header = ["", "clicks", "count", "hit rate", "reciprocal rank"]
        table(
            f"The next click, in {SESSION_K} places",
            header,
            next_clicks(log, read_log(arguments.test), arguments),
        )
    else:
        table("Each row's last choice", ["", f"NDCG@{K}", "standard error"], last_choices(log, arguments))
