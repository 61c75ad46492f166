"""Repeated measurements: a sample of the earlier half foretells the rest, against each pair's median."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import table
from core.matrix import Matrix
from core.model import Model
from core.pipeline import train
from core.recipe import TrainRecipe
from core.run import Run
from core.split import Data

SHARES, MOST_ASKED, LEVEL, PAIR = (0.03, 0.1, 0.3), 500_000, 0.9, ["row", "column"]


def trained(lines: pd.DataFrame, threads: int) -> Model:
    (rows, row_ids), (columns, column_ids) = (lines[side].factorize() for side in PAIR)
    times = lines.time.to_numpy() if "time" in lines else None
    ids = list(map(str, row_ids)), list(map(str, column_ids))
    matrix = Matrix.from_codes(*ids, rows, columns, lines.value.to_numpy(), "latest", times=times)
    return train(Data(matrix), TrainRecipe(), True, Run(threads)).versions[-1].served


def positions(model: Model, lines: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (lines[side].astype(str).tolist() for side in PAIR)
    return model.rows.ids.lookup(rows), model.columns.ids.lookup(columns)


def figures(earlier: pd.DataFrame, later: pd.DataFrame, threads: int) -> list[Any]:
    """They are for the pairs that were observed, as a pair's median has no answer for any other."""
    medians = earlier.groupby(PAIR).value.agg(["median", "size"]).reset_index()
    asked, of_medians = later.merge(medians), trained(medians.rename(columns={"median": "value"}), threads)
    model, values = trained(earlier, threads), asked.value.to_numpy()
    pairs = positions(model, asked)
    estimates = asked["median"], of_medians.predict(*positions(of_medians, asked)), model.predict(*pairs)
    lower, upper = model.bounds(*pairs, LEVEL, True)
    return [
        float(medians["size"].mean()),
        *(float(np.abs(own - values).mean()) for own in estimates),
        float(np.mean((lower <= values) & (values <= upper))),
    ]


def run(arguments: Namespace) -> None:
    if arguments.file is None:
        raise SystemExit("This benchmark needs a Parquet file of row, column, value and time.")
    lines = pd.read_parquet(arguments.file)
    is_earlier = lines.time <= lines.time.median()
    later = lines[~is_earlier].sample(min(MOST_ASKED, int((~is_earlier).sum())), random_state=0)
    table(
        "MAE on later observations",
        [
            "sample",
            "observations of a pair",
            "its median",
            "a model of medians",
            "a2bas",
            f"{LEVEL:.0%} covers",
        ],
        (
            [share, *figures(lines[is_earlier].sample(frac=share, random_state=0), later, arguments.threads)]
            for share in SHARES
        ),
    )
