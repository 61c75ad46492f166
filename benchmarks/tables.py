"""Filling a table whose cells are hidden at random, against scikit-learn given the same one-hot fields."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer

from app.client import Client
from app.matrices.readers.records import LINES_A_LEVEL, MOST_LEVELS
from benchmarks.report import rmse, table
from benchmarks.service import service
from core.filling.estimates import decimals_of

HIDDEN = 0.15
Fill = Callable[[pd.DataFrame], pd.DataFrame]


def usable_fields(frame: pd.DataFrame) -> pd.DataFrame:
    """Its numbers, as floats, and its categories."""
    numbers = frame.select_dtypes("number").astype(float)
    levels = frame.drop(columns=list(numbers)).nunique()
    shared = levels[(levels <= MOST_LEVELS) & (LINES_A_LEVEL * levels <= frame[levels.index].count())]
    return numbers.join(frame[shared.index])


def hide(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < HIDDEN)


def by_imputer(imputer: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """With its fills rounded and kept in range, as ours are, and a category's likeliest level."""
    numbers = frame.select_dtypes("number")
    indicators = {
        name: pd.get_dummies(frame[name], dtype=float).mask(frame[name].isna(), axis=0)
        for name in frame.drop(columns=list(numbers))
    }
    columns = pd.concat({name: own.to_frame() for name, own in numbers.items()} | indicators, axis=1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = pd.DataFrame(imputer.fit_transform(columns.to_numpy()), columns=columns.columns)
    fills = {name: found[name].idxmax(axis=1) for name in indicators}
    for name, known in numbers.items():
        decimals = decimals_of(known.dropna().to_numpy())
        fills[name] = (
            found[name, name].clip(known.min(), known.max()).round(decimals if decimals >= 0 else 15)
        )
    return pd.DataFrame(fills)


def errors(truth: pd.DataFrame, given: pd.DataFrame, filled: pd.DataFrame) -> tuple[float, float]:
    """The RMSE of hidden numbers in their fields' deviations, and the share of wrong levels."""
    hidden, numbers = given.isna() & truth.notna(), list(truth.select_dtypes("number"))
    scaled = ((filled[numbers] - truth[numbers]) / truth[numbers].std()).to_numpy()[hidden[numbers]]
    categories = [name for name in truth if name not in numbers]
    wrong = (filled[categories] != truth[categories]).to_numpy()[hidden[categories].to_numpy(bool)]
    return rmse(scaled), wrong.mean() if categories else np.nan


def run(arguments: Namespace) -> None:
    if not arguments.file:
        raise SystemExit("Give a CSV file with a header.")
    truth = usable_fields(pd.read_csv(arguments.file))
    masks = [hide(truth, seed) for seed in range(arguments.repeats)]
    forest = RandomForestRegressor(50, max_features=0.5, random_state=0, n_jobs=arguments.threads)
    imputers = {"IterativeImputer": IterativeImputer(), "means": SimpleImputer()}
    imputers |= {} if arguments.no_peers else {"with a forest": IterativeImputer(forest, max_iter=4)}
    with service(arguments.threads) as server:
        methods: dict[str, Fill] = {"a2bas": Client(str(server.client.base_url), progress=False).complete}
        methods |= {name: partial(by_imputer, imputer) for name, imputer in imputers.items()}
        found = {
            name: np.array([errors(truth, own, fill(own)) for own in masks]) for name, fill in methods.items()
        }

    def line(name: str, own: np.ndarray) -> list[Any]:
        wins = np.count_nonzero(found["a2bas"][:, 0] <= own[:, 0]) if name != "a2bas" else ""
        return [
            name,
            own[:, 0].mean(),
            f"{own[:, 0].min():.3f}–{own[:, 0].max():.3f}",
            own[:, 1].mean(),
            wins,
        ]

    table(
        f"{arguments.file.name}: {len(truth)} lines, {truth.shape[1]} fields, {len(masks)} masks",
        ["method", "RMSE in deviations", "range", "wrong levels", "masks where a2bas is as good"],
        (line(name, own) for name, own in found.items()),
    )
