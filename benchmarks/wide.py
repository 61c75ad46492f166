"""The lowest error that we can reach: bayes with many factors, with a tenth of the entries as the test."""

from argparse import Namespace

from benchmarks.datasets import PAPER_REGULARIZATION, load
from benchmarks.report import table
from core.pipeline import train
from core.recipe import RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data

# The other nine tenths train, but for a sliver that steers.
SPLIT = Split(validation=0.005, test=0.1)
ROUNDS = 16


def run(arguments: Namespace) -> None:
    refinement = RefineRecipe("bayes", max_rounds=ROUNDS)
    recipe = TrainRecipe("plfa", arguments.factors, PAPER_REGULARIZATION, split=SPLIT, refine=refinement)
    versions = train(Data(load(arguments)), recipe, run=Run(arguments.threads)).versions
    traces = [versions[-1].trace["training"], *versions[-1].trace["refinements"]]
    table(
        f"{arguments.factors} factors",
        ["", "test RMSE", "test MAE", "iterations", "seconds"],
        (
            [
                v.algorithm,
                v.metrics["test"]["rmse"],
                v.metrics["test"]["mae"],
                t["steps"],
                f"{t['seconds']:.0f}",
            ]
            for v, t in zip(versions, traces, strict=True)
        ),
    )
