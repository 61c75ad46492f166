"""A square grid of latencies from a tenth of its pairs, against network coordinates and mirroring by hand."""

from argparse import Namespace
from itertools import product

import numpy as np

from benchmarks.datasets import entries_of, load
from benchmarks.report import table
from core.entries import Entries, concatenate, take
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data

DENSITY = 0.1
RECIPES = {"{}": TrainRecipe(), '{"refine": {}}': TrainRecipe(refine=RefineRecipe())}


def vivaldi(known: Entries, hosts: int, dimensions: int, robust: bool) -> np.ndarray:
    """Every pair's distance, from coordinates with heights (Dabek et al. 2004).

    All springs are relaxed at once. A `robust` one pulls no harder beyond a tenth of the mean latency.
    """
    a, b, values = concatenate([known, Entries(known.columns, known.rows, known.values)])
    places = np.random.default_rng(0).normal(0, values.mean() / 10, (hosts, dimensions))
    heights, counts = np.zeros(hosts), np.maximum(np.bincount(a, minlength=hosts), 1)
    most = values.mean() / 10 if robust else np.inf
    for step in np.geomspace(2 if robust else 0.5, 0.1, 300):
        lengths = np.linalg.norm(between := places[a] - places[b], axis=1) + 1e-9
        forces = step * np.clip(values - lengths - heights[a] - heights[b], -most, most) / counts[a]
        places += np.column_stack([np.bincount(a, forces * own / lengths, hosts) for own in between.T])
        heights = np.maximum(heights + np.bincount(a, forces, hosts) / 2, 0)
    return np.linalg.norm(places[:, None] - places, axis=2) + heights[:, None] + heights


def tuned_vivaldi(known: Entries, hosts: int, robust: bool) -> np.ndarray:
    is_held = np.random.default_rng(0).random(len(known.values)) < 0.1
    rows, columns, values = take(known, is_held)

    def error(dimensions: int) -> float:
        return np.abs(
            vivaldi(take(known, ~is_held), hosts, dimensions, robust)[rows, columns] - values
        ).mean()

    return vivaldi(known, hosts, min((2, 3, 5, 8), key=error), robust)


def errors(ids: list[str], pairs: Entries, seed: int, threads: int) -> dict[str, float]:
    is_known = np.random.default_rng(seed).random(len(pairs.values)) < DENSITY
    known, (rows, columns, values) = take(pairs, is_known), take(pairs, ~is_known)
    estimates = {
        name: tuned_vivaldi(known, len(ids), robust)[rows, columns]
        for name, robust in (("Vivaldi", False), ("Vivaldi with capped springs", True))
    }
    both = concatenate([known, Entries(known.columns, known.rows, known.values)])
    uploads = {
        "mirrored by hand": Matrix.from_codes(ids, ids, *both),
        "symmetric": Matrix.from_codes(ids, ids, *known, symmetric=True),
    }
    for (upload, matrix), (name, recipe) in product(uploads.items(), RECIPES.items()):
        model = train(Data(matrix), recipe, True, Run(threads)).versions[-1].served
        places = model.rows.ids.lookup(ids)
        there, back = (model.predict(places[a], places[b]) for a, b in ((rows, columns), (columns, rows)))
        estimates[f"{upload}, {name}"] = there
        if not matrix.symmetric:
            estimates[f"{upload} and averaged both ways, {name}"] = (there + back) / 2
    return {name: float(np.abs(own - values).mean()) for name, own in estimates.items()}


def run(arguments: Namespace) -> None:
    if arguments.file is None:
        raise SystemExit("This benchmark needs a square grid with no header.")
    matrix = load(arguments)
    rows, columns, values = entries_of(matrix)
    numbers = [np.array(ids.texts(), int) for ids in (matrix.rows, matrix.columns)]
    every = Entries(numbers[0][rows], numbers[1][columns], values)
    pairs, ids = take(every, every.rows < every.columns), list(map(str, range(len(matrix.rows))))
    found = [errors(ids, pairs, seed, arguments.threads) for seed in range(arguments.repeats)]
    lines = ([name, *(pick([own[name] for own in found]) for pick in (np.mean, max))] for name in found[0])
    table(f"From {DENSITY:.0%} of the upper triangle, {len(found)} samples", ["", "MAE", "worst"], lines)
