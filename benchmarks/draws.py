"""How often a regression's 95% intervals hold the truth, when its table had blanks.

The file is ISLR's Wage. It stands for the population, so the truth is the regression on all of it. Each trial
samples some lines, hides some cells, and fills them. The engine runs in this process, as a job and `fill` do.
"""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from threadpoolctl import threadpool_limits

from app.matrices.readers.options import ReadOptions
from app.matrices.readers.read import read_file
from app.matrices.revisions.uploads import read_limits
from app.models.filling.options import FillOptions
from app.models.filling.task import fill_file
from app.settings import Settings
from benchmarks.report import table
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import TrainRecipe
from core.run import Run
from core.split import Data
from core.table import fields_of

LINES, DRAWS, HIDDEN, MICE_ROUNDS = 300, 20, 0.3, 5
# The first is regressed on the others. The last is never hidden, and decides which lines lose more cells.
FIELDS = ["logwage", "age", "education", "health_ins", "jobclass"]


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """Wage's levels begin with their numbers, as in `2. HS Grad`."""
    return frame.apply(lambda own: own if own.dtype.kind in "fi" else own.str[0]).to_numpy(float)


def regression(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes by least squares, and their variances by the sandwich HC1."""
    design = np.column_stack([np.ones(len(lines)), lines[:, 1:]])
    solver = np.linalg.pinv(design)
    slopes = solver @ lines[:, 0]
    variances = solver**2 @ (lines[:, 0] - design @ slopes) ** 2 * len(lines) / (len(lines) - len(slopes))
    return slopes[1:], variances[1:]


def pooled(copies: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and half the widths of their 95% intervals, by Rubin's rules."""
    slopes, variances = np.array(list(map(regression, copies))).swapaxes(0, 1)
    count, within = len(copies), variances.mean(axis=0)
    if count == 1:
        return slopes[0], stats.t.ppf(0.975, len(copies[0]) - len(FIELDS)) * np.sqrt(within)
    between = (1 + 1 / count) * slopes.var(axis=0, ddof=1)
    freedom = (count - 1) * (1 + within / between) ** 2
    return slopes.mean(axis=0), stats.t.ppf(0.975, freedom) * np.sqrt(within + between)


def hide(frame: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Cells are missing at random: twice as often in one class of jobs as in the other."""
    chances = HIDDEN * as_numbers(frame)[:, -1:] / 1.5
    return frame.mask((random.random(frame.shape) < chances) & (frame.columns != FIELDS[-1]))


def by_a2bas(frame: pd.DataFrame, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The single fill, and the draws."""
    settings = Settings(threads=1)
    with TemporaryDirectory() as folder:
        given, answer = Path(folder, "given.csv"), Path(folder, "answer.csv")
        frame.to_csv(given, index=False)
        own = read_file(given, ReadOptions.model_validate({"layout": "table"}), read_limits(settings))
        matrix = Matrix.from_codes(own.row_ids, own.column_ids, own.rows, own.columns, own.values)
        data = Data(matrix, table=fields_of(own.column_ids, own.read_as["categories"]), reading=own.read_as)
        recipe = TrainRecipe(scale="column", regularization=0.05, max_epochs=5)
        version = train(data, recipe, False, Run(1)).versions[-1]

        def copies(**options: int) -> list[np.ndarray]:
            fill_file(version, given, FillOptions.model_validate(options), settings, answer)
            return np.split(as_numbers(pd.read_csv(answer)[FIELDS]), options.get("draws", 1))

        return copies(), copies(draws=DRAWS, seed=seed)


def by_mice(lines: np.ndarray, seed: int) -> list[np.ndarray]:
    imputers = (
        IterativeImputer(sample_posterior=True, max_iter=MICE_ROUNDS, skip_complete=True, random_state=own)
        for own in range(seed * DRAWS, (seed + 1) * DRAWS)
    )
    return [imputer.fit_transform(lines) for imputer in imputers]


def trial(population: pd.DataFrame, seed: int, with_peers: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    random = np.random.default_rng(seed)
    sample = population.sample(LINES, replace=True, random_state=random, ignore_index=True)
    given = hide(sample, random)
    single, draws = by_a2bas(given, seed)
    copies = {
        "no cell hidden": [as_numbers(sample)],
        "complete lines only": [as_numbers(given.dropna())],
        "a2bas, one fill": single,
        f"a2bas, {DRAWS} draws": draws,
    }
    copies |= {f"MICE, {DRAWS} draws": by_mice(as_numbers(given), seed)} if with_peers else {}
    return {name: pooled(own) for name, own in copies.items()}


def run(arguments: Namespace) -> None:
    if not arguments.file:
        raise SystemExit("Give ISLR's Wage table, as a CSV file with a header.")
    population = pd.read_csv(arguments.file)[FIELDS]
    truth = regression(as_numbers(population))[0]
    with threadpool_limits(1):
        trials = [trial(population, seed, not arguments.no_peers) for seed in range(arguments.repeats)]
    found = {name: np.array([own[name] for own in trials]).swapaxes(0, 1) for name in trials[0]}

    def line(name: str, slopes: np.ndarray, halves: np.ndarray) -> list[str]:
        holds, widths = np.abs(slopes - truth) <= halves, halves / found["no cell hidden"][1]
        shares = (*holds.mean(axis=0), holds.mean())
        bias = (np.abs(slopes.mean(axis=0) - truth) / slopes.std(axis=0)).max()
        return [name, *(f"{share:.1%}" for share in shares), f"{widths.mean():.2f}", f"{bias:.2f}"]

    table(
        f"95% intervals that hold the true slope of {FIELDS[0]}: {len(trials)} trials of {LINES} lines",
        ["method", *FIELDS[1:], "all", "relative width", "largest bias, in standard errors"],
        (line(name, *own) for name, own in found.items()),
    )
