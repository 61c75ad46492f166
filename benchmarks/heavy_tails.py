"""Transforms on heavy-tailed values, such as WS-DREAM's response times, from a tenth of the known cells."""

import time
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.datasets import entries_of, load, subset
from benchmarks.report import table
from core.entries import Entries, take
from core.matrix import Matrix
from core.model import Model
from core.pipeline import train
from core.recipe import Metric, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data

DENSITY = 0.1
RECIPE = TrainRecipe(transform="auto", split=Split(test=0))
REFINERS = ("a2bas", "bayes")
METRICS: tuple[Metric, ...] = ("rmse", "mae", "relative")
LEVEL, PICKS = 0.9, 5
FIGURES = (
    "RMSE",
    "MAE",
    "median relative error",
    "covered",
    "of the largest tenth of values",
    "median width",
    f"true median of the {PICKS} lowest",
    "of them at the floor",
)


def divide(matrix: Matrix, seed: int) -> tuple[Matrix, Entries]:
    """The entries to upload, and the others, placed by the uploaded matrix's positions."""
    entries = entries_of(matrix)
    chosen = np.random.default_rng(seed).random(matrix.entry_count) < DENSITY
    given, rest = subset(matrix, chosen), take(entries, ~chosen)
    rows, columns = (
        given.rows.find_hashes(matrix.rows.hashes),
        given.columns.find_hashes(matrix.columns.hashes),
    )
    return given, Entries(rows[rest.rows], columns[rest.columns], rest.values)


def figures(model: Model, unseen: Entries) -> list[float]:
    rows, columns, values = unseen
    estimates, (lower, upper) = model.predict(rows, columns), model.bounds(rows, columns, LEVEL, True)
    errors, covered = np.abs(estimates - values), (lower <= values) & (values <= upper)
    order = np.lexsort((model.predict(rows, columns, clip=False), rows))
    places = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    picks = order[places < PICKS]
    found = [
        np.sqrt(np.mean(errors**2)),
        errors.mean(),
        np.median(errors / values),
        covered.mean(),
        covered[values >= np.quantile(values, 0.9)].mean(),
        np.median(upper - lower),
        np.median(values[picks]),
        np.mean(estimates[picks] <= model.scale.low.min()),
    ]
    return list(map(float, found))


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    # In WS-DREAM, such a value marks a call that failed.
    matrix = subset(matrix, entries_of(matrix).values > 0)
    splits = [divide(matrix, seed) for seed in range(arguments.repeats)]

    def measure(recipe: TrainRecipe, refine: RefineRecipe) -> list[object]:
        found, choices = [], []
        for given, unseen in splits:
            began = time.perf_counter()
            version = train(
                Data(given), replace(recipe, refine=refine), True, Run(arguments.threads)
            ).versions[-1]
            seconds, validation = time.perf_counter() - began, version.metrics["validation"][refine.metric]
            found.append([validation, *figures(version.served, unseen), seconds])
            choices.append(str(version.training.transform))
        chosen = ", ".join(f"{name} ({count})" for name, count in Counter(choices).most_common())
        return [refine.metric, chosen, refine.algorithm, *np.mean(found, axis=0).tolist()]

    runs = list(product((replace(RECIPE, transform="none"), RECIPE), REFINERS))
    table(
        f"Trained and refitted on {DENSITY:.0%} of the entries, scored on the rest; mean of {len(splits)}",
        ["metric", "transform", "refiner", "validation", *FIGURES, "seconds"],
        (measure(recipe, RefineRecipe(name, metric)) for metric in METRICS for recipe, name in runs),
    )
