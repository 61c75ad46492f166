"""`preset: "best"` on entries that it never sees, against peers that have the same attributes."""

import resource
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from statistics import mean

import numpy as np

from benchmarks import informed_peers
from benchmarks.datasets import Parts, hold_back, load, load_both_sides, located, placed, read_matrix
from benchmarks.informed_peers import Features, features_of
from benchmarks.report import rmse, table
from benchmarks.tuning import Grid, descend
from core.attributes import BothSides
from core.entries import concatenate, take
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import Preset, Split, TrainRecipe
from core.run import Run
from core.split import Data

RECIPE = TrainRecipe(preset=Preset(), split=Split(test=0), ranking=None)
TEST = 0.1
Peer = Callable[..., np.ndarray]


def ours(given: Matrix, unseen: Matrix, attributes: BothSides, threads: int) -> tuple[float, float, str]:
    began = time.perf_counter()
    version = train(Data(given, attributes=attributes), RECIPE, True, Run(threads)).versions[-1]
    seconds = time.perf_counter() - began
    rows, columns, values = located(version.served, unseen)
    chosen = f"{version.algorithm}, {version.training.factors} factors"
    return rmse(version.served.predict(rows, columns) - values), seconds, chosen


def theirs(
    peer: Peer, grid: Grid, parts: Parts, features: Features, arguments: Namespace
) -> tuple[float, float, str]:
    """Tuned on validation, then trained on that too. The seconds are those of this last fit alone."""

    def error(own: Parts, settings: dict[str, float]) -> float:
        estimates = peer(own, features, arguments.threads, **settings)
        return rmse(np.clip(estimates, *own.bounds) - own.test.values)

    trial = replace(parts, test=parts.validation)
    best = descend(grid, lambda settings: error(trial, settings), arguments.tuning_seconds)
    began = time.perf_counter()
    found = error(replace(parts, training=concatenate([parts.training, parts.validation])), best)
    return found, time.perf_counter() - began, str(best)


def peer_lines(given: Matrix, unseen: Matrix, attributes: BothSides, arguments: Namespace) -> list[list]:
    ids = given.rows.union(unseen.rows), given.columns.union(unseen.columns)
    entries = placed(given, *ids)
    held = np.random.default_rng(0).random(given.entry_count) < RECIPE.split.validation
    bounds = float(entries.values.min()), float(entries.values.max())
    shape = len(ids[0]), len(ids[1])
    parts = Parts(shape, bounds, take(entries, ~held), take(entries, held), placed(unseen, *ids))
    features = features_of(ids[0], attributes[0]), features_of(ids[1], attributes[1])
    return [
        [f"{name}, first split", *theirs(peer, grid, parts, features, arguments)]
        for name, (peer, grid) in informed_peers.searches(any(attributes)).items()
    ]


def run(arguments: Namespace) -> None:
    matrix, attributes = load(arguments), load_both_sides(arguments)

    def split(seed: int) -> tuple[Matrix, Matrix]:
        return (matrix, read_matrix(arguments.test)) if arguments.test else hold_back(matrix, TEST, seed)

    seeds = range(1 if arguments.test else arguments.repeats)
    found = [ours(*split(seed), attributes, arguments.threads) for seed in seeds]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    lines = [[f"a2bas, split {seed}", *own] for seed, own in enumerate(found)]
    lines.append(["a2bas, mean", mean(own[0] for own in found), mean(own[1] for own in found), ""])
    if not arguments.no_peers:
        lines += peer_lines(*split(0), attributes, arguments)
    table("Test RMSE", ["", "RMSE", "seconds", "chosen"], ([a, b, f"{c:.0f}", d] for a, b, c, d in lines))
    print(f"Peak memory before the peers, with this benchmark's own copies of the entries: {peak:,.0f} MB")
