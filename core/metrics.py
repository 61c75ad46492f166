"""The metrics: how each follows from errors or hits, which way is better, and the loss that lowers it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np

from core import recipe
from core.errors import EngineError

# For the AUC, probabilities are counted in bins between these edges, which are even in the log odds.
ODDS_EDGES = np.linspace(-10, 10, 2001)


class Errors(NamedTuple):
    """Sums over entries, so those of two blocks add up. `score_blocks` finds the same, compiled."""

    squared: float
    absolute: float
    entries: float
    # Σ|log(estimate / value)| over the positive values, and their number. Both are 0 if it is not measured.
    logs: float = 0.0
    positive: float = 0.0
    # For probabilities: Σ −log(the probability of the value), and a line of bins for the 0s and for the 1s.
    surprise: float = 0.0
    outcomes: Any = 0

    @staticmethod
    def total(parts: Iterable["Errors"]) -> "Errors":
        return Errors(*map(sum, zip(Errors(0.0, 0.0, 0), *parts, strict=True)))

    @staticmethod
    def of(errors: np.ndarray) -> "Errors":
        return Errors(np.square(errors).sum(), np.abs(errors).sum(), len(errors))

    @staticmethod
    def between(
        estimates: np.ndarray, values: np.ndarray, least: np.ndarray, binary: bool = False
    ) -> "Errors":
        """For the relative error, an estimate is at least `least`. Where that is 0, it is not measured."""
        counted = (values > 0) & (least > 0)
        logs = np.abs(np.log(np.maximum(estimates, least)[counted] / values[counted]))
        errors = Errors.of(estimates - values)._replace(logs=logs.sum(), positive=len(logs))
        if not binary:
            return errors
        is_one = values > 0.5
        bins = np.searchsorted(ODDS_EDGES[1:], np.log(estimates / (1 - estimates)))
        return errors._replace(
            surprise=-np.log(np.where(is_one, estimates, 1 - estimates)).sum(),
            outcomes=np.array(
                [np.bincount(bins[own], minlength=len(ODDS_EDGES)) for own in (~is_one, is_one)]
            ),
        )

    def auc(self) -> float:
        """The chance that a 1 has a higher estimate than a 0. A tie counts as a half."""
        zeros, ones = self.outcomes
        return float(ones @ (np.cumsum(zeros) - zeros / 2) / zeros.sum() / ones.sum())

    def figures(self) -> dict[str, float]:
        """Every metric that is defined. There must be an entry."""
        return {name: float(own.measure(self)) for name, own in METRICS.items() if own.is_defined(self)}

    def report(self) -> dict[str, Any]:
        """The figures, which are None where there is no entry, and the count."""
        nothing = {name: None for name, metric in METRICS.items() if metric.is_defined(self)}
        return {**(self.figures() if self.entries else nothing), "entries": int(self.entries)}


class Lists(NamedTuple):
    """For each row: which places of its list are hits, and how many columns it wants."""

    hits: np.ndarray
    wanted: np.ndarray

    def ndcg(self, k: int) -> np.ndarray:
        gains = 1 / np.log2(np.arange(k) + 2)
        hits = self.hits[:, :k]
        return hits @ gains[: hits.shape[1]] / np.cumsum(gains)[np.minimum(self.wanted, k) - 1]


@dataclass(frozen=True)
class Metric:
    # As a sentence names it.
    label: str
    # From `Errors` or, for lists, from `Lists`.
    measure: Callable[[Any], float]
    # A refiner's loss: from the noise's variance, the weight w of Σ|Δ| in F₂, or 0 for the squares of F₁.
    absolute_weight: Callable[[float], float] = lambda noise: 0.0
    higher_is_better: bool = False
    # For `bayes`: the degrees of freedom of Student's t, which discounts wild values; 0 is normal noise.
    noise_freedom: int = 0
    # Whether the best estimate is the median of what a value may be, and not its mean.
    wants_median: bool = False
    positive_only: bool = False
    is_defined: Callable[[Errors], bool] = lambda errors: True

    def loss(self, figure: float) -> float:
        """The figure, turned so that lower is better."""
        return -figure if self.higher_is_better else figure


METRICS = {
    "rmse": Metric("RMSE", lambda errors: math.sqrt(errors.squared / errors.entries)),
    # Weighed by the noise's deviation, F₂ curves about as F₁ does, so one penalty suits both.
    "mae": Metric(
        "MAE",
        lambda errors: errors.absolute / errors.entries,
        absolute_weight=math.sqrt,
        noise_freedom=4,
        wants_median=True,
    ),
    # On the logarithm, it is the absolute error.
    "relative": Metric(
        "relative error",
        lambda errors: errors.logs / errors.positive if errors.positive else math.inf,
        absolute_weight=math.sqrt,
        noise_freedom=2,
        wants_median=True,
        positive_only=True,
        is_defined=lambda errors: errors.positive > 0,
    ),
    "log_loss": Metric(
        "log loss",
        lambda errors: errors.surprise / errors.entries,
        is_defined=lambda errors: errors.surprise > 0,
    ),
    "auc": Metric(
        "AUC",
        Errors.auc,
        higher_is_better=True,
        is_defined=lambda errors: errors.surprise > 0 and errors.outcomes.any(axis=1).all(),
    ),
}
LIST_METRICS = {
    "ndcg": Metric("NDCG", lambda lists: lists.ndcg(lists.hits.shape[1]).mean(), higher_is_better=True),
    "recall": Metric(
        "recall", lambda lists: (lists.hits.sum(axis=1) / lists.wanted).mean(), higher_is_better=True
    ),
}
# What trainers lower, and what a refiner lowers unless it is told otherwise.
TRAINING_METRIC = "rmse"
# A lead is clear when it is this many standard errors.
CLEAR = 2.5


def is_clear(leads: np.ndarray) -> bool:
    """Say whether the mean of some paired differences is above zero by more than chance would give."""
    return bool(leads.mean() * np.sqrt(len(leads) - 1) > CLEAR * leads.std())


def find_metric(name: str) -> Metric:
    """Find a metric that a refiner can lower."""
    if name not in (names := get_args(recipe.Metric)):
        raise EngineError("unknown_metric", f"There is no metric {name!r}; use {', '.join(names)}.")
    return METRICS[name]


def check_values(metric: str, lowest: float, where: str) -> None:
    if find_metric(metric).positive_only and lowest <= 0:
        raise EngineError(
            "needs_positive_values",
            f"The metric {metric} needs positive values, but {where} has {lowest:g}. Use mae or, if that "
            f"value means unknown, upload again with `missing={lowest:g}`.",
        )


@dataclass(frozen=True)
class Score:
    """Errors in the values' own units, and in units of σ, which weigh every column alike."""

    errors: Errors
    scaled: Errors

    @property
    def finite(self) -> bool:
        return math.isfinite(self.errors.squared)

    def loss(self, metric: str = TRAINING_METRIC) -> float:
        found = find_metric(metric)
        return found.loss(found.measure(self.scaled))
