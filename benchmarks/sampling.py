"""A Gibbs sweep with the learned prior against myFM's with the same terms. myFM samples on one thread."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from benchmarks.datasets import PAPER_SPLIT, divide, load
from benchmarks.informed_peers import features_of, myfm
from benchmarks.report import in_turn, ratio, seconds, spread, table
from core.matrix import Matrix
from core.pipeline import refine, train
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Progress, Run
from core.split import Data

RECIPE = TrainRecipe(regularization=0.03, split=PAPER_SPLIT, ranking=None)
BAYES = RefineRecipe("bayes", max_rounds=5, prior="learned", options={"uneven_noise": False})


def run(arguments: Namespace) -> None:
    header = ["factors", "a2bas on one thread, ms", "myFM, ms", "times as fast"]
    table("One sweep over both sides", header, _sweeps(load(arguments), arguments))


def _sweeps(matrix: Matrix, arguments: Namespace) -> Iterator[list[Any]]:
    parts, features = (
        divide(matrix, PAPER_SPLIT),
        (features_of(matrix.rows, None), features_of(matrix.columns, None)),
    )

    def ours(factors: int) -> float:
        """With the averaging and the validation that follow each round."""
        parent, steps = train(Data(matrix), replace(RECIPE, factors=factors)).versions[0], list[Progress]()
        refine(Data(matrix), parent, BAYES, run=Run(1, steps.append))
        first, *_, last = (step.details for step in steps if "sweeps" in step.details)
        return (last["seconds"] - first["seconds"]) / (last["sweeps"] - first["sweeps"])

    def theirs(factors: int) -> float:
        """The difference between a long and a short run leaves its set-up out."""
        short, long = (seconds(partial(myfm, parts, features, 1, factors, sweeps)) for sweeps in (2, 12))
        return (long - short) / 10

    for factors in (20, 62):
        own, other = in_turn(arguments.repeats, partial(ours, factors), partial(theirs, factors))
        yield [factors, spread(own, 1000), spread(other, 1000), ratio(other, own)]
