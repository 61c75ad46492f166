"""Transforms on heavy-tailed values, such as WS-DREAM's response times, from a tenth of the known cells."""

from argparse import Namespace

import numpy as np

from benchmarks.datasets import entries_of, load, subset
from benchmarks.report import table
from core.entries import Entries, take
from core.matrix import Matrix
from core.model import Model
from core.pipeline import train
from core.recipe import Metric, RefineRecipe, Split, TrainRecipe, TransformChoice
from core.run import Run
from core.split import Data

DENSITY = 0.1
TRANSFORMS: tuple[TransformChoice, ...] = ("none", 0.5, 0.25, "log")
METRICS: tuple[Metric, ...] = ("rmse", "mae", "relative")
LEVEL, PICKS = 0.9, 5
FIGURES = (
    "RMSE",
    "MAE",
    "median relative error",
    "covered",
    "of the largest tenth of values",
    "of the largest tenth of estimates",
    "median width",
    f"true median of the {PICKS} lowest",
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
    found = [
        np.sqrt(np.mean(errors**2)),
        errors.mean(),
        np.median(errors[values > 0] / values[values > 0]),
        covered.mean(),
        *(covered[own >= np.quantile(own, 0.9)].mean() for own in (values, estimates)),
        np.median(upper - lower),
        np.median(values[order[places < PICKS]]),
    ]
    return list(map(float, found))


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    splits = [divide(matrix, seed) for seed in range(arguments.repeats)]

    def measure(refine: RefineRecipe) -> list[list[object]]:
        """No transform, and the one that validation chooses for each split."""
        plain, best, choices = [], [], []
        for given, unseen in splits:
            recipes = [TrainRecipe(split=Split(test=0), refine=refine, transform=own) for own in TRANSFORMS]
            versions = [train(Data(given), own, True, Run(arguments.threads)).versions[-1] for own in recipes]
            chosen = min(versions, key=lambda own: own.metrics["validation"].get(refine.metric, np.inf))
            plain.append(figures(versions[0].served, unseen))
            best.append(figures(chosen.served, unseen))
            choices.append(str(chosen.training.transform))
        return [
            [refine.algorithm, refine.metric, name, *np.mean(found, axis=0).tolist()]
            for name, found in (("none", plain), (", ".join(choices), best))
        ]

    table(
        f"Trained and refitted on {DENSITY:.0%} of the entries, scored on the rest; mean of {len(splits)}",
        ["refiner", "metric", "transform", *FIGURES],
        (
            line
            for name in ("a2bas", "bayes")
            for metric in METRICS
            for line in measure(RefineRecipe(name, metric))
        ),
    )
