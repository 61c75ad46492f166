"""Filling a table whose cells are hidden at random, against missForest and scikit-learn's imputers."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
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


def as_ours(fills: pd.Series, known: pd.Series) -> pd.Series:
    """Round a rival's fills and keep them in range, as ours are."""
    decimals = decimals_of(known.dropna().to_numpy())
    return fills.clip(known.min(), known.max()).round(decimals if decimals >= 0 else 15)


def by_imputer(imputer: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A category is one-hot, and gets its likeliest level."""
    numbers = frame.select_dtypes("number")
    indicators = {
        name: pd.get_dummies(frame[name], dtype=float).mask(frame[name].isna(), axis=0)
        for name in frame.drop(columns=list(numbers))
    }
    columns = pd.concat({name: own.to_frame() for name, own in numbers.items()} | indicators, axis=1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = pd.DataFrame(imputer.fit_transform(columns.to_numpy()), columns=columns.columns)
    fills = {name: found[name].idxmax(axis=1) for name in indicators}
    return pd.DataFrame(fills | {name: as_ours(found[name, name], known) for name, known in numbers.items()})


def by_miss_forest(threads: int, frame: pd.DataFrame) -> pd.DataFrame:
    """missForest (Stekhoven and Bühlmann 2012): 100 trees a field, until the fills' changes stop falling."""
    numbers, blanks = list(frame.select_dtypes("number")), frame.isna()
    categories = [name for name in frame if name not in numbers]
    now = frame.fillna(frame[numbers].mean().to_dict() | {name: frame[name].mode()[0] for name in categories})
    options = {"max_features": "sqrt", "random_state": 0, "n_jobs": threads}
    changes = np.full(2, np.inf)
    for _ in range(10):
        before = now.copy()
        for name in blanks.sum().loc[lambda counts: counts > 0].sort_values(kind="stable").index:
            kind = RandomForestRegressor if name in numbers else RandomForestClassifier
            others, own = pd.get_dummies(now.drop(columns=name)).to_numpy(float), blanks[name].to_numpy()
            forest = kind(100, min_samples_split=6 if name in numbers else 2, **options)
            now.loc[own, name] = forest.fit(others[~own], now[name][~own]).predict(others[own])
        moved = np.square(now[numbers] - before[numbers]).to_numpy().sum()
        last, changes = changes, np.array([moved, (now[categories] != before[categories]).to_numpy().sum()])
        if not (changes < last)[: 1 + bool(categories)].any():
            now = before
            break
    return now.assign(**{name: as_ours(now[name], frame[name]) for name in numbers})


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
        methods |= {} if arguments.no_peers else {"missForest": partial(by_miss_forest, arguments.threads)}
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
