"""What the benchmarks on logs share: the default job, its lists as the service makes them, and a rival."""

import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from core.history import NO_HISTORY
from core.ids import SHARDS
from core.matrix import Matrix
from core.pipeline import train
from core.queries.known import index_known
from core.queries.ranking import Selection, recommend
from core.queries.scorers import Query, RankerScorer
from core.recipe import TrainRecipe
from core.run import Run
from core.split import Data


def read_log(path: Path) -> pd.DataFrame:
    """Read a CSV file of row, column and Unix seconds. Sort it by time, with ties in its order."""
    log = pd.read_csv(path, header=0, names=["row", "column", "time"], dtype={"row": str, "column": str})
    return log.assign(time=(log.time * 1000).round().astype("int64")).sort_values("time", kind="stable")


class Trained:
    """The version that a job with an empty request makes of a log."""

    def __init__(self, log: pd.DataFrame | Matrix, arguments: Namespace) -> None:
        if isinstance(log, pd.DataFrame):
            log = Matrix.from_triples(log.row, log.column, np.ones(len(log)), "sum", log.time.to_numpy())
        began = time.process_time()
        version = train(Data(log, interactions=True), TrainRecipe(), True, Run(arguments.threads)).versions[
            -1
        ]
        self.seconds, self.version, self.model = time.process_time() - began, version, version.served
        self.report: dict[str, Any] = version.ranking or {}
        self.known = index_known(log, self.model, "row", range(SHARDS))

    def for_row(self, row: str, n: int, repeats: bool, in_order: bool = True) -> list[str]:
        """Without `in_order`, the row is read as it is for a read key: each pair once, and in no order."""
        assert self.model.ranker is not None
        position = self.model.rows.ids.find(row)
        others, strengths, log = (
            self.known.history(position, self.model.ranker) if position >= 0 else NO_HISTORY
        )
        if not in_order:
            strengths, log = np.ones_like(strengths), None
        return self._listed(
            Query("row", position, others, strengths=strengths, log=log, has_new_entries=not in_order),
            n,
            repeats,
        )

    def for_visitor(self, history: list[str], n: int, repeats: bool) -> list[str]:
        assert self.model.ranker is not None
        columns = self.model.columns.ids.lookup(history)
        others, strengths, log = self.model.ranker.signal.extended(NO_HISTORY, columns[columns >= 0])
        return self._listed(
            Query("row", -1, others, strengths=strengths, log=log, has_new_entries=True), n, repeats
        )

    def _listed(self, query: Query, n: int, repeats: bool) -> list[str]:
        scorer = RankerScorer(self.model, query._replace(with_repeats=repeats))
        best, _ = recommend(scorer, Selection(n) if repeats else Selection(n, query.others))
        return self.model.columns.ids.texts(best)


class Covisitation:
    """Lists what was chosen within a few steps of the last three choices. Written apart from the engine."""

    def __init__(self, log: pd.DataFrame, window: int = 5) -> None:
        codes, self.columns = pd.factorize(log.column)
        coded, size = log.assign(code=codes).groupby("row").code, len(self.columns)
        counts = sparse.csr_array((size, size))
        for distance, earlier in ((k, coded.shift(k).to_numpy()) for k in range(1, window + 1)):
            met = ~np.isnan(earlier)
            counts += sparse.csr_array(
                (np.full(met.sum(), 1 / distance), (earlier[met], codes[met])), (size, size)
            )
        counts += counts.T
        self.shares = sparse.diags_array(1 / np.maximum(counts.sum(axis=1), 1)) @ counts
        self.popular, self.codes = (
            np.bincount(codes) / len(codes),
            {text: k for k, text in enumerate(self.columns)},
        )

    def for_visitor(self, history: list[str], n: int, repeats: bool) -> list[str]:
        codes, scores = [self.codes[text] for text in history if text in self.codes], 1e-3 * self.popular
        for back, code in enumerate(codes[:-4:-1], 1):
            line = slice(*self.shares.indptr[code : code + 2])
            scores[self.shares.indices[line]] += self.shares.data[line] / back
            scores[code] += 1 / back
        if not repeats:
            scores[codes] = -1
        best = np.argpartition(-scores, n)[:n]
        return list(self.columns[best[np.argsort(-scores[best])]])


def histories(log: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    return iter(log.groupby("row").column.agg(list).items())


def ndcg(listed: list[str], wanted: set[str]) -> float:
    gains = 1 / np.log2(np.arange(len(listed)) + 2)
    return float(gains @ [text in wanted for text in listed] / gains[: len(wanted)].sum())
