"""Jobs on the older entries of a file with times, judged on the newer ones, which they never saw."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.datasets import entries_of, load, located, subset
from benchmarks.ranking import Scorer, ndcg
from benchmarks.report import rmse, table
from core.entries import take
from core.history import History
from core.matrix import Matrix
from core.model import Model
from core.pipeline import train
from core.ranker import DAY
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data
from core.version import Version

SPLITS = (Split(by="hash"), Split(by="time"))
PLAIN, LEARNED = RefineRecipe(prior="plain"), RefineRecipe(prior="learned")
# Tenths of the entries that are uploaded. The next tenth is their future.
PASTS = (7, 8, 9)
HALF_LIVES = 2.0 ** np.arange(-1, 12)


def all_times(matrix: Matrix) -> np.ndarray:
    return np.concatenate(matrix.times or ())


def past_and_future(matrix: Matrix, tenths: int) -> tuple[Matrix, Matrix]:
    order = np.argsort(all_times(matrix), kind="stable")
    now, end = (round(len(order) * n / 10) for n in (tenths, tenths + 1))
    return subset(matrix, order[:now]), subset(matrix, order[now:end])


def job(matrix: Matrix, arguments: Namespace, **recipe: Any) -> Version:
    return train(Data(matrix), TrainRecipe(**recipe), True, Run(arguments.threads)).versions[-1]


def errors(matrix: Matrix, arguments: Namespace) -> Iterator[list[Any]]:
    for tenths in PASTS:
        past, future = past_and_future(matrix, tenths)
        for split, refinement in ((SPLITS[0], PLAIN), (SPLITS[0], LEARNED), (SPLITS[1], LEARNED)):
            version = job(past, arguments, split=split, refine=refinement)
            rows, columns, values = located(version.served, future)
            found = version.served.predict(rows, columns) - values
            new = (found[own] for own in (rows < 0, columns < 0))
            yield [
                f"{tenths}0%",
                f"{split.by}, {refinement.prior if version.refinements else 'not refined'}",
                version.metrics["test"]["rmse"],
                rmse(found),
                *(f"{rmse(own):.3f} ({own.mean():+.2f})" if len(own) else "" for own in new),
            ]


def recently_popular(past: Matrix, liked: float, days: float) -> Scorer:
    """Written apart from the engine's."""
    (_, columns, values), times = entries_of(past), all_times(past)
    weights = (values >= liked) * 0.5 ** ((times.max() - times) / DAY / days)
    scores = np.bincount(columns, weights, len(past.columns))
    return lambda rows: np.tile(scores, (len(rows), 1))


def served(model: Model, given: Any) -> Scorer:
    ranker = model.ranker
    assert ranker is not None

    def scores(rows: np.ndarray) -> np.ndarray:
        lines = (given[[row]] for row in rows)
        histories = [History(line.indices, ranker.signal.strength(line.data)) for line in lines]
        return ranker.scores(ranker.vectors(0, rows), histories)

    return scores


def lists(matrix: Matrix, arguments: Namespace) -> Iterator[list[Any]]:
    """For known rows. A liked column that is new counts, though no list can hold it."""
    (past, future), liked = past_and_future(matrix, 9), arguments.liked
    (rows, columns, values), shape = entries_of(past), (len(past.rows), len(past.columns))
    given = sparse.csr_array((values, (rows, columns)), shape)
    seen = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    later = entries_of(future)
    later = take(
        later._replace(rows=past.rows.find_hashes(future.rows.hashes)[later.rows]), later.values >= liked
    )
    later, places = take(later, later.rows >= 0), past.columns.find_hashes(future.columns.hashes)
    places = np.where(places < 0, shape[1] + np.arange(len(places)), places)
    wanted = sparse.csr_array((np.ones(len(later.rows)), (later.rows, places[later.columns])))
    wanted.resize(shape[0], shape[1] + len(places))

    def popular(days: float) -> float:
        return ndcg(recently_popular(past, liked, days), seen, wanted)

    best = max(HALF_LIVES, key=popular)
    yield ["popular of all time", popular(np.inf)]
    yield ["popular, with a half-life of a week", popular(7)]
    yield [f"popular, with the best half-life in hindsight ({best:g} days)", popular(best)]
    ranking = RankingRecipe(liked=liked)
    for split in SPLITS:
        model = job(past, arguments, split=split, ranking=ranking).served
        yield [
            f"a2bas, given the first nine tenths, split by {split.by}",
            ndcg(served(model, given), seen, wanted),
        ]
    report = job(matrix, arguments, split=SPLITS[1], ranking=ranking).ranking or {}
    known = report["test"]["known"]
    yield [f"the report of a2bas, given all, on {known['rows']} known rows", known["ndcg"]]
    days = report["half_life_days"]["popular"]
    yield [
        f"that report's popular list (half-life in days: {days})",
        report["popular"]["test"]["known"]["ndcg"],
    ]


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    if matrix.times is None:
        raise SystemExit("This benchmark needs a file with times.")
    header = ["uploaded", "split and prior", "the job said", "the next tenth gave", "new rows", "new columns"]
    table("RMSE, with the mean error in brackets", header, errors(matrix, arguments))
    table("The last tenth", ["", "NDCG@10"], lists(matrix, arguments))
