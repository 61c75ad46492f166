"""Refiners against their parent, on entries that were never uploaded. Some of those have new ids."""

from argparse import Namespace

import numpy as np

from benchmarks.datasets import hold_back, load, located
from benchmarks.report import rmse, table
from core.matrix import Matrix
from core.pipeline import refine, train
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data

HELD_BACK = 0.2
REFINEMENTS = {"a2bas, plain prior": RefineRecipe(prior="plain"), "a2bas": RefineRecipe()}


def errors_of(given: Matrix, unseen: Matrix, run: Run) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each version's errors, parent first, and which entries have a new row and a new column."""
    parent = train(Data(given), TrainRecipe(ranking=None), True, run).versions[-1]
    children = [refine(Data(given), parent, recipe, True, run).versions for recipe in REFINEMENTS.values()]
    rows, columns, values = located(parent.served, unseen)
    versions = [parent, *((own or [parent])[-1] for own in children)]
    return np.array([v.served.predict(rows, columns) - values for v in versions]), [rows < 0, columns < 0]


def bias(errors: np.ndarray) -> str:
    """The mean error with its standard error, and then the RMSE."""
    if len(errors) < 2:
        return ""
    return f"{errors.mean():+.3f} ± {errors.std() / len(errors) ** 0.5:.3f}; {rmse(errors):.3f}"


def run(arguments: Namespace) -> None:
    matrix, work = load(arguments), Run(arguments.threads)
    found = [errors_of(*hold_back(matrix, HELD_BACK, seed), work) for seed in range(arguments.repeats)]
    figures = np.array([[rmse(own) for own in errors] for errors, _ in found])
    new = [np.hstack([errors[:, masks[side]] for errors, masks in found]) for side in (0, 1)]
    table(
        f"{HELD_BACK:.0%} held back, {len(found)} splits",
        [
            "",
            "RMSE",
            "splits worse than the parent",
            *(
                f"bias and RMSE on {e.shape[1]} entries of new {axis}"
                for e, axis in zip(new, ("rows", "columns"), strict=True)
            ),
        ],
        (
            [name, figures[:, k].mean(), (figures[:, k] > figures[:, 0]).sum(), *(bias(e[k]) for e in new)]
            for k, name in enumerate(["plfa", *REFINEMENTS])
        ),
    )
