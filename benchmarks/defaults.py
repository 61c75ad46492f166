"""What a user gets who sets no option, against the best λ on a grid and the tuned peers."""

from argparse import Namespace
from statistics import mean

from benchmarks.datasets import PAPER_SPLIT, load
from benchmarks.report import table
from benchmarks.tuning import tuned_peers
from core.comparison import compare
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data

GRID = (0.002, 0.005, 0.01, 0.015, 0.02, 0.025, 0.035, 0.05, 0.08, 0.12, 0.2)


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    recipes = {"plfa": TrainRecipe()} | {
        name: TrainRecipe(refine=RefineRecipe(name)) for name in ("a2bas", "bayes")
    }
    grid = {f"λ = {value}": TrainRecipe(regularization=value) for value in GRID}
    report = compare(
        Data(matrix), recipes | grid, PAPER_SPLIT, range(arguments.repeats), Run(arguments.threads)
    )
    errors = {recipe["name"]: [one["rmse"] for one in recipe["runs"]] for recipe in report["recipes"]}
    # Chosen on the test entries themselves, which can only flatter the grid.
    best = min(grid, key=lambda name: mean(errors[name]))
    peers = {} if arguments.no_peers else tuned_peers(matrix, arguments)
    table(
        "Test RMSE",
        ["", f"mean of {arguments.repeats} seeds", "first split"],
        [
            ["mean plus biases", report["baseline"]["rmse"]["mean"], ""],
            *([name, mean(errors[name]), errors[name][0]] for name in (best, *recipes)),
            *([name, "", peer["rmse"]] for name, peer in peers.items()),
        ],
    )
