"""A model after its first day: intervals, fold-in, update, and ranking a million columns."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.datasets import PAPER_SPLIT, divide, entries_of, load, subset
from benchmarks.report import in_turn, ratio, rmse, seconds, spread, table
from core.ids import Ids
from core.matrix import Matrix
from core.model import Model
from core.pipeline import Outcome, train
from core.queries.ranking import Selection, recommend
from core.queries.scorers import FactorScorer, Query
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data
from core.update import update
from core.warmup import load_kernels

RECIPES = {"plfa": TrainRecipe(ranking=None, split=PAPER_SPLIT)} | {
    name: TrainRecipe(ranking=None, split=PAPER_SPLIT, refine=RefineRecipe(name))
    for name in ("a2bas", "bayes")
}


def run(arguments: Namespace) -> None:
    matrix, work = load(arguments), Run(arguments.threads)
    load_kernels(everything=True)
    models = {
        name: train(Data(matrix), recipe, run=work).versions[-1].served for name, recipe in RECIPES.items()
    }
    header = [
        "",
        "covered",
        "covered, thinnest tenth of rows",
        "RMSE trained",
        "RMSE folded in",
        "difference",
    ]
    table(
        "90% intervals, and a tenth of the rows left out and folded in", header, _unseen(matrix, models, work)
    )
    header = ["", "RMSE fresh", "RMSE updated", "difference", "seconds fresh", "seconds updated", "share"]
    table("After 5% more entries, with new rows and columns; both refit", header, _updates(matrix, work))
    header = ["a2bas, ms", "NumPy, ms", "ratio"]
    table("The top 10 of a million columns", header, [_top_ten(models["plfa"])])


def _unseen(matrix: Matrix, models: dict[str, Model], work: Run) -> Iterator[list[Any]]:
    parts = divide(matrix, PAPER_SPLIT)
    (e, u, values), known = parts.test, parts.training
    others = subset(matrix, entries_of(matrix).rows % 10 > 0)
    for name, model in models.items():
        predicted = model.predict(e, u)
        lower, upper = model.bounds(e, u, 0.9, True)
        covered = (lower <= values) & (values <= upper)
        thin = model.rows.counts[e] <= np.quantile(model.rows.counts, 0.1)
        without = train(Data(others), RECIPES[name], run=work).versions[-1].served
        places, folded, asked = (
            without.columns.ids.find_hashes(matrix.columns.hashes),
            np.zeros(len(e)),
            e % 10 == 0,
        )
        given = known.rows % 10 == 0
        given_rows, given_columns, given_values = (
            known.rows[given],
            places[known.columns[given]],
            known.values[given],
        )
        for row in np.unique(e[asked]):
            own, wanted = (given_rows == row) & (given_columns >= 0), e == row
            query = Query.from_entries("row", given_columns[own], given_values[own])
            folded[wanted] = FactorScorer(without, query).estimates(places[u[wanted]])
        trained, late = (rmse((found - values)[asked]) for found in (predicted, folded))
        yield [
            name,
            f"{covered.mean():.1%}",
            f"{covered[thin].mean():.1%}",
            trained,
            late,
            f"{late / trained - 1:+.2%}",
        ]


def _updates(matrix: Matrix, work: Run) -> Iterator[list[Any]]:
    e, u, _ = entries_of(matrix)
    old = (e % 70 > 0) & (u % 200 > 0)
    old &= np.random.default_rng(0).random(len(e)) < len(e) / 1.05 / old.sum()
    earlier = Data(subset(matrix, old))

    def timed(action: Callable[[], Outcome]) -> tuple[float, float]:
        began = time.perf_counter()
        return action().versions[-1].metrics["test"]["rmse"], time.perf_counter() - began

    for name, recipe in RECIPES.items():
        parent = train(earlier, recipe, True, work).versions[-1]
        fresh, slow = timed(partial(train, Data(matrix), recipe, True, work))
        warm, quick = timed(partial(update, Data(matrix), parent, True, work))
        yield [
            name,
            fresh,
            warm,
            f"{warm / fresh - 1:+.2%}",
            f"{slow:.2f}",
            f"{quick:.2f}",
            f"{quick / slow:.2f}",
        ]


def _top_ten(small: Model) -> list[str]:
    size, random = 1_000_000, np.random.default_rng(0)
    factors = random.standard_normal((size, small.rows.factors.shape[1]), np.float32)
    ids = Ids.of([str(k) for k in range(size)])[0]
    columns = replace(
        small.columns, ids=ids, factors=factors, biases=random.standard_normal(size, np.float32)
    )
    model = replace(small, columns=columns)
    ours, theirs = in_turn(
        41,
        lambda: seconds(lambda: recommend(FactorScorer(model, Query("row", 0)), Selection(10))),
        lambda: seconds(lambda: np.argpartition(factors @ model.rows.factors[0], -10)[-10:]),
    )
    return [spread(ours, 1000), spread(theirs, 1000), ratio(ours, theirs)]
