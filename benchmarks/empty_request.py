"""What `{}` and `{"refine": {}}` give, on entries that were never uploaded, beside what options can add."""

from argparse import Namespace
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.datasets import entries_of, hold_back, load, located, placed
from benchmarks.report import in_turn, ratio, rmse, seconds, table
from core.entries import Entries
from core.evaluation import evaluate_lists
from core.matrix import Matrix
from core.model import Model
from core.pipeline import train
from core.queries.known import index_known
from core.recipe import RankingRecipe, RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data
from core.version import Version

RECIPES = {"{}": TrainRecipe(), '{"refine": {}}': TrainRecipe(refine=RefineRecipe())}
LEVEL, K = 0.9, 10
FIGURES = [
    "RMSE",
    "median relative error",
    "at the floor, %",
    *(f"covered in fifth {k}" for k in range(1, 6)),
]


def value_figures(model: Model, unseen: Matrix) -> list[float]:
    rows, columns, values = located(model, unseen)
    estimates, (lower, upper) = model.predict(rows, columns), model.bounds(rows, columns, LEVEL, True)
    # Values are stored as float32, and a bound that is clipped to one must hold it.
    covered = (lower.astype(np.float32) <= values) & (values <= upper.astype(np.float32))
    fifths = [covered[own].mean() for own in np.array_split(np.argsort(estimates), 5)]
    relative = np.median(np.abs(estimates - values)[values > 0] / values[values > 0])
    return [
        rmse(estimates - values),
        relative,
        100 * np.mean(estimates <= model.likelihood.low.min()),
        *fifths,
    ]


def log_loss(probabilities: np.ndarray, values: np.ndarray) -> float:
    return float(-np.log(np.where(values > 0, probabilities, 1 - probabilities)).mean())


def two_parameter_logistic(given: Matrix, unseen: Matrix) -> float:
    """The log loss of P = sigmoid(a·θ + b) at its posterior mode, with a prior chosen on validation."""
    rows, columns = len(given.rows), len(given.columns)

    def probabilities(x: np.ndarray, entries: Entries) -> np.ndarray:
        ability, slope, level = (np.append(own, 0) for own in np.split(x, [rows, rows + columns]))
        log_odds = (1 + slope[entries.columns]) * ability[entries.rows] + level[entries.columns]
        return expit(np.clip(log_odds, -30, 30))

    def fitted(entries: Entries, ability_penalty: float, slope_penalty: float) -> np.ndarray:
        penalties = np.repeat([ability_penalty, slope_penalty, 0.25], [rows, columns, columns])

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            own, (e, u, values) = probabilities(x, entries), entries
            errors = own - values
            sums = (e, errors * (1 + x[rows + u]), rows), (u, errors * x[e], columns), (u, errors, columns)
            gradient = np.concatenate([np.bincount(*each) for each in sums]) + penalties * x
            return log_loss(own, values) * len(values) + penalties @ x**2 / 2, gradient

        return minimize(cost, np.zeros(len(penalties)), jac=True, method="L-BFGS-B", tol=1e-7).x

    most, tenth = (placed(own, given.rows, given.columns) for own in hold_back(given, 0.1, 0))
    priors = [(ability, slope) for ability in (0.3, 1, 3, 10) for slope in (0.25, 1, 4, 16)]
    best = min(priors, key=lambda own: log_loss(probabilities(fitted(most, *own), tenth), tenth.values))
    test = placed(unseen, given.rows, given.columns)
    return log_loss(probabilities(fitted(entries_of(given), *best), test), test.values)


def ndcg(model: Model, given: Matrix, unseen: Matrix) -> float:
    return evaluate_lists(model, unseen, lambda shard: index_known(given, model, "row", [shard]), K)["all"][
        "ndcg"
    ]


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    splits = [hold_back(matrix, 1 - arguments.uploaded, seed) for seed in range(arguments.repeats)]

    def job(given: Matrix, recipe: TrainRecipe) -> Version:
        return train(Data(given), recipe, True, Run(arguments.threads)).versions[-1]

    made = {name: [job(given, recipe) for given, _ in splits] for name, recipe in RECIPES.items()}
    title = f"{arguments.uploaded:.0%} uploaded, scored on the rest; mean of {len(splits)}"
    lines = []
    for name, versions in made.items():
        choices = Counter(f"{own.training.scale}, {own.training.transform}" for own in versions)
        figures = [
            value_figures(own.served, unseen) for own, (_, unseen) in zip(versions, splits, strict=True)
        ]
        lines.append([name, dict(choices), *np.mean(figures, axis=0).tolist()])
    table(title, ["", "it chose", *FIGURES], lines)

    if made["{}"][0].served.likelihood.binary:
        losses = {"two-parameter logistic": [two_parameter_logistic(*own) for own in splits]}
        for name, versions in made.items():
            tests = (
                (own.served, located(own.served, unseen))
                for own, (_, unseen) in zip(versions, splits, strict=True)
            )
            losses[name] = [log_loss(model.predict(*test[:2]), test.values) for model, test in tests]
        table(
            "Probabilities", ["", "log loss"], ([name, float(np.mean(own))] for name, own in losses.items())
        )
    elif all(own.ranking for own in made["{}"]):
        tuned = [job(given, TrainRecipe(ranking=RankingRecipe())) for given, _ in splits]
        quick, best = (
            float(np.mean([ndcg(own.served, *parts) for own, parts in zip(versions, splits, strict=True)]))
            for versions in (made["{}"], tuned)
        )
        given, plain = splits[0][0], replace(TrainRecipe(), ranking=None)
        times = in_turn(
            5, lambda: seconds(lambda: job(given, TrainRecipe())), lambda: seconds(lambda: job(given, plain))
        )
        header = [f"NDCG@{K}", "the tuned ranker's", "share", "job's time, against no ranker"]
        table("Lists of {}", header, [[quick, best, f"{quick / best:.1%}", ratio(*times)]])
    else:
        print("Lists are by value.")
