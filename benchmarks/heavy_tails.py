"""Transforms on heavy-tailed values, such as WS-DREAM's response times, from a tenth of the known cells."""

import time
from argparse import Namespace
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.datasets import entries_of, hold_back, load, located, subset
from benchmarks.report import rmse, table
from core.matrix import Matrix
from core.model import Model
from core.pipeline import train
from core.recipe import Metric, Preset, RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data

DENSITY = 0.1
A2BAS = TrainRecipe(split=Split(test=0), refine=RefineRecipe(), ranking=None)
RECIPES = {
    "no transform": replace(A2BAS, scale="global", transform="none"),
    "default": A2BAS,
    "best": replace(A2BAS, preset=Preset()),
}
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


def figures(model: Model, unseen: Matrix) -> list[float]:
    rows, columns, values = located(model, unseen)
    estimates, (lower, upper) = model.predict(rows, columns), model.bounds(rows, columns, LEVEL, True)
    errors, covered = np.abs(estimates - values), (lower <= values) & (values <= upper)
    order = np.lexsort((model.predict(rows, columns, clip=False), rows))
    places = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    picks = order[places < PICKS]
    found = [
        rmse(errors),
        errors.mean(),
        np.median(errors / values),
        covered.mean(),
        covered[values >= np.quantile(values, 0.9)].mean(),
        np.median(upper - lower),
        np.median(values[picks]),
        np.mean(estimates[picks] <= model.likelihood.low.min()),
    ]
    return list(map(float, found))


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    # In WS-DREAM, such a value marks a call that failed.
    matrix = subset(matrix, entries_of(matrix).values > 0)
    splits = [hold_back(matrix, DENSITY, seed)[::-1] for seed in range(arguments.repeats)]

    def measure(name: str, metric: Metric) -> list[object]:
        recipe, found, choices = RECIPES[name], [], []
        refine = replace(recipe.refine or RefineRecipe(), metric=metric)
        for given, unseen in splits:
            began = time.perf_counter()
            version = train(
                Data(given), replace(recipe, refine=refine), True, Run(arguments.threads)
            ).versions[-1]
            seconds, validation = time.perf_counter() - began, version.metrics["validation"][refine.metric]
            found.append([validation, *figures(version.served, unseen), seconds])
            choices.append(f"{version.training.transform}, {version.algorithm}")
        chosen = "; ".join(f"{name} ({count})" for name, count in Counter(choices).most_common())
        return [refine.metric, name, chosen, *np.mean(found, axis=0).tolist()]

    table(
        f"Trained and refitted on {DENSITY:.0%} of the entries, scored on the rest; mean of {len(splits)}",
        ["metric", "recipe", "transform and refiner", "validation", *FIGURES, "seconds"],
        (measure(name, metric) for metric in METRICS for name in RECIPES),
    )
