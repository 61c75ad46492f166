"""A trained model, in NumPy alone.

Its score for a row e and a column u is p_e·q_u + c_e + d_u: the dot product of their factors, plus their
biases. The model's `Likelihood` turns a score into an estimate in the values' own units.

A position of -1 stands for an unknown id, whose factors count as zero and whose bias is `Side.unknown_bias`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from core.attributes import Attributes, BothSides
from core.changes import Changes
from core.entries import take
from core.errors import NeedsValues
from core.ids import Ids, Places, take_lines
from core.levels import Levels, Series, level_keys
from core.likelihood import Likelihood
from core.observations import runs
from core.outliers import NO_FENCES, Fences
from core.ranker import Ranker

# Pairs scored at a time, so that the gathered factors stay in the cache.
BATCH = 4096
# How many features `count_features` gives.
COUNT_FEATURES = 3

Axis = Literal["row", "column"]


class Vectors(NamedTuple):
    """The factors and bias of one id, or a line and a bias for each of several."""

    factors: np.ndarray
    biases: Any


def score(own: Vectors, other: Vectors, paired: bool = False, dtype: type = np.float64) -> np.ndarray:
    """Score each of `own` against each of `other` or, if `paired`, against the one at the same index."""
    p, q = own.factors, other.factors
    scores = (np.einsum("ij,ij->i", p, q) if paired else p @ q.T).astype(dtype, copy=False)
    scores += own.biases[:, None] if scores.ndim == 2 else own.biases
    scores += other.biases
    return scores


@dataclass(frozen=True, eq=False)
class CountSummary:
    """What fold-in needs to know about how many entries the trained ids of a side have."""

    # The distinct counts, ascending, and the first position that has each.
    counts: np.ndarray
    firsts: np.ndarray
    # The least count above 0, and the geometric mean of those above 0.
    least: int
    usual: float

    @staticmethod
    def of(counts: np.ndarray) -> "CountSummary":
        distinct, firsts = np.unique(counts, return_index=True)
        trained = counts[counts > 0]
        return CountSummary(distinct, firsts, int(trained.min()), float(np.exp(np.log(trained).mean())))

    def nearest(self, count: int) -> int:
        """The first position whose count is as near to this one as any."""
        distances = np.abs(self.counts - count)
        return int(self.firsts[distances == distances.min()].min())


def count_features(counts: np.ndarray, trained: CountSummary) -> np.ndarray:
    """The features of each count, clipped to the trained range. Stored weights depend on this formula."""
    n, usual = np.clip(counts, trained.least, trained.counts[-1]), trained.usual
    return np.column_stack([np.ones(len(n)), n**-0.5 - usual**-0.5, np.log(n / usual) / 4])


@dataclass(frozen=True, eq=False)
class LearnedPrior:
    """Shifts a new id's prior mean by how many entries it has, and by which ones (implicit feedback).

    Each line of the first two arrays is a shift of [factors, bias].
    """

    # A line for each of `count_features`, and a line for each id of the other side.
    counted: np.ndarray
    implicit: np.ndarray
    # One element: the bias of an unknown id.
    unknown_bias: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.counted.nbytes + self.implicit.nbytes

    def offsets(self, others: np.ndarray, trained: CountSummary) -> tuple[np.ndarray, np.ndarray]:
        """The shift from a new id's count, and the shift from each of its entries.

        A new id with few entries may only have just begun, unlike a trained id with as few. So both shifts
        are scaled down when the count is below the usual one.
        """
        n = len(others)
        trust = min(n / trained.usual, 1.0)
        counted = count_features(np.array([n]), trained)[0] @ self.counted
        return trust * counted, trust * self.implicit[others] / np.sqrt(n)


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns of a model. Arrays are float32, but for the counts."""

    ids: Ids
    factors: np.ndarray
    biases: np.ndarray
    # How many entries each id was trained on.
    counts: np.ndarray
    # Each id's noise relative to the rest, and the variance that its vector adds to a prediction.
    # Both end with one more element, for an unknown id.
    noise: np.ndarray
    variance: np.ndarray
    # Three lines over [factors, bias]: m, λ₀ and λ of the penalty (λ₀ + λn)(x − m)² on an id with n entries.
    prior: np.ndarray
    # Every id that has attributes is in `ids`, even if it had no entries.
    attributes: Attributes | None = None
    learned_prior: LearnedPrior | None = None

    @property
    def nbytes(self) -> int:
        arrays = (self.factors, self.biases, self.counts, self.noise, self.variance, self.prior)
        return sum(
            part.nbytes
            for part in (self.ids, *arrays, self.attributes, self.learned_prior)
            if part is not None
        )

    @property
    def unknown_bias(self) -> float:
        return self.learned_prior.unknown_bias.item() if self.learned_prior else 0.0

    @cached_property
    def count_summary(self) -> CountSummary:
        return CountSummary.of(self.counts)

    def varied(self, **changes: Any) -> "Side":
        """A copy that keeps this one's summary of counts, and so need not look at every count again."""
        copy = replace(self, **changes)
        vars(copy)["count_summary"] = self.count_summary
        return copy

    def reindex(self, ids: Ids, places: np.ndarray, other_places: np.ndarray) -> "Side":
        """See `Model.reindex`. The last noise and variance are an unknown id's, so −1 picks them."""
        prior = self.learned_prior
        return replace(
            self,
            ids=ids,
            factors=take_lines(self.factors, places),
            biases=take_lines(self.biases, places, self.unknown_bias),
            counts=take_lines(self.counts, places),
            noise=self.noise[np.append(places, -1)],
            variance=self.variance[np.append(places, -1)],
            learned_prior=prior and replace(prior, implicit=take_lines(prior.implicit, other_places)),
        )

    def solve(
        self, other: "Side", others: np.ndarray, targets: np.ndarray, prior_mean: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ridge regression for a new id's [factors, bias]: its prior mean, and what each entry adds to that.

        A given `prior_mean` replaces both the side's own and the shifts of its learned prior.
        """
        design, n = np.column_stack([other.factors[others], np.ones(len(targets))]), len(targets)
        mean, constant, per_entry = self.prior.astype(np.float64)
        penalty, implicit_terms = np.maximum(constant + per_entry * n, 1e-6), np.zeros(design.shape)
        if prior_mean is not None:
            mean = prior_mean
        elif self.learned_prior and n:
            by_count, by_entry = self.learned_prior.offsets(others, self.count_summary)
            mean, implicit_terms = mean + by_count, penalty * by_entry
        residuals = targets - other.biases[others] - design @ mean
        right = design.T * residuals + implicit_terms.T
        return mean, np.linalg.solve(design.T @ design + np.diag(penalty), right).T

    def vector(self, position: int) -> Vectors:
        if position < 0:
            return Vectors(np.zeros_like(self.factors[0]), self.unknown_bias)
        return Vectors(self.factors[position], self.biases.item(position))

    def vectors(self, positions: np.ndarray | None = None) -> Vectors:
        """The factors and biases at some positions, or of every id."""
        if positions is None:
            return Vectors(self.factors, self.biases)
        factors, biases, unknown = self.factors.take(positions, 0), self.biases.take(positions), positions < 0
        factors[unknown], biases[unknown] = 0, self.unknown_bias
        return Vectors(factors, biases)


@dataclass(frozen=True, eq=False)
class Folded:
    """A vector that was fitted after training to `count` entries, or predicted from attributes if none."""

    factors: np.ndarray
    bias: float
    count: int
    variance: float
    # For a new column of a model scaled by column: the μ, σ and range of its own entries.
    likelihood: Likelihood | None = None

    @property
    def vector(self) -> Vectors:
        return Vectors(self.factors, self.bias)


@dataclass(frozen=True, eq=False)
class Model:
    """Factors that predict values, a ranker that predicts relevance, or both."""

    rows: Side
    columns: Side
    likelihood: Likelihood
    ranker: Ranker | None = None
    # False for a model of interactions, whose sides have ids and counts and no factors.
    has_values: bool = True
    # The bounds beyond which a value is an outlier.
    fences: Fences = NO_FENCES
    # Whether the rows and the columns are one set of ids, and (a, b) has the estimate of (b, a).
    symmetric: bool = False
    # Where pairs were measured again and again, their levels take the place of the factors' estimates.
    levels: Levels = field(default_factory=Levels)

    @staticmethod
    def of_interactions(ids: Sequence[Ids], counts: Sequence[np.ndarray], ranker: Ranker) -> "Model":
        def side(own: Ids, n: np.ndarray) -> Side:
            zeros = np.broadcast_to(np.float32(0), len(own) + 1)
            return Side(
                own, np.empty((len(own), 0), np.float32), zeros[1:], n, zeros, zeros, np.zeros((3, 1))
            )

        rows, columns = map(side, ids, counts)
        return Model(rows, columns, Likelihood(*np.array([[0.0], [1], [0], [0]])), ranker, has_values=False)

    @property
    def nbytes(self) -> int:
        parts = self.rows, self.columns, self.ranker, self.levels
        return sum(part.nbytes for part in parts if part) + 4 * self.likelihood.mean.nbytes

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.columns

    @property
    def attributes(self) -> BothSides:
        return self.rows.attributes, self.columns.attributes

    def with_attributes(self, attributes: BothSides) -> "Model":
        rows, columns = attributes
        return replace(
            self, rows=replace(self.rows, attributes=rows), columns=replace(self.columns, attributes=columns)
        )

    def reindex(self, ids: tuple[Ids, Ids], places: Places | None = None) -> "Model":
        """The model on other ids, with arrays of its own. An id that it lacks scores as an unknown one does.

        `places` has each id's present position, or −1, and is looked up if it is not given.
        """
        rows, columns = places or (
            side.ids.find_hashes(own.hashes) for side, own in zip(self.sides, ids, strict=True)
        )
        likelihood = self.likelihood
        return replace(
            self,
            rows=self.rows.reindex(ids[0], rows, columns),
            columns=self.columns.reindex(ids[1], columns, rows),
            likelihood=likelihood.take(np.append(columns, -1)) if likelihood.per_column else likelihood,
            ranker=self.ranker and self.ranker.reindex(rows, columns),
        )

    def admits(self, values: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        """Whether each value is within its column's fences, and so is not an outlier."""
        return self.fences.admit(values, self.columns.ids, columns)

    def require_values(self, what: str) -> None:
        if not self.has_values:
            raise NeedsValues(what)

    def scores(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """p·q + c + d for each pair of positions."""
        self.require_values("A prediction")
        scores = np.empty(len(rows))
        for start in range(0, len(rows), BATCH):
            part = slice(start, start + BATCH)
            scores[part] = score(
                self.rows.vectors(rows[part]), self.columns.vectors(columns[part]), paired=True
            )
        return scores

    def predict(self, rows: np.ndarray, columns: np.ndarray, clip: bool = True) -> np.ndarray:
        """The estimate for each pair of positions, as float64."""
        estimates = self.likelihood.estimates(self.scores(rows, columns), columns, clip)
        return self.levelled(estimates, rows, columns)

    def levelled(self, estimates: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Put each pair's level, if it has one, in the place of its estimate."""
        if not self.levels:
            return estimates
        levels, _ = self.levels.at(self.level_keys(rows, columns))
        return np.where(np.isnan(levels), estimates, levels)

    def level_keys(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return level_keys((self.rows.ids, self.columns.ids), rows, columns)

    def series(self, observed: Changes, trained: "Model") -> tuple[np.ndarray, Series, np.ndarray]:
        """What `Levels.of_series` takes, for these observations without their outliers.

        The guesses are those of `trained`, which is this model or the one that it is a working copy of.
        """
        observed = take(observed, self.admits(observed.values, observed.columns))
        firsts, sizes = runs(observed.rows, observed.columns)
        pairs = observed.rows[firsts], observed.columns[firsts]
        rows, columns = (
            np.where(own < len(side.ids), own, -1) for own, side in zip(pairs, trained.sides, strict=True)
        )
        guesses = trained.likelihood.estimates(trained.scores(rows, columns), columns)
        return self.level_keys(*pairs), Series(observed.values, sizes), guesses

    def predict_one(self, row: int, column: int, clip: bool = True) -> float:
        """As `predict` for one pair, without the cost of making arrays of positions."""
        self.require_values("A prediction")
        if self.levels:
            return self.predict(np.array([row]), np.array([column]), clip).item()
        return float(
            self.likelihood.estimates(score(self.rows.vector(row), self.columns.vector(column)), column, clip)
        )

    def variance_terms(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms of each pair's error variance: the noise, and the row's and the column's variance."""
        noise = self.rows.noise[rows] * self.columns.noise[columns]
        return noise, self.rows.variance[rows], self.columns.variance[columns]

    def bounds(
        self, rows: np.ndarray, columns: np.ndarray, level: float, clip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold each pair's true value with probability `level`."""
        terms = self.variance_terms(rows, columns)
        bounds = self.likelihood.interval(self.scores(rows, columns), columns, terms, level, clip)
        if not self.levels:
            return bounds
        own = self.levels.bounds(self.level_keys(rows, columns), level, clip)
        lower, upper = np.where(np.isnan(own), bounds, own)
        return lower, upper

    def has_own_scale(self, axis: Axis) -> bool:
        """Whether an id that is folded in on this axis takes its μ and σ from its own entries."""
        return axis == "column" and self.likelihood.per_column

    def fold_in(
        self, axis: Axis, others: np.ndarray, values: np.ndarray, prior_mean: np.ndarray | None = None
    ) -> Folded:
        """Fit a vector for a new row (or column) to its values at known positions of the other side."""
        self.require_values("Fold-in")
        own = self.rows if axis == "row" else self.columns
        if not len(values):
            return Folded(*own.vector(-1), 0, float(own.variance[-1]))
        mean, terms, likelihood = self.fold_in_terms(axis, others, values, prior_mean)
        x = mean + terms.sum(axis=0)
        # It counts as being as uncertain as the trained id whose count is nearest.
        variance = own.variance[own.count_summary.nearest(len(values))]
        return Folded(x[:-1].astype(np.float32), float(x[-1]), len(values), float(variance), likelihood)

    def fold_in_terms(
        self, axis: Axis, others: np.ndarray, values: np.ndarray, prior_mean: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Likelihood | None]:
        """The two results of `Side.solve` for these values, and the id's own likelihood if it has one."""
        own, other = self.sides if axis == "row" else (self.columns, self.rows)
        values = np.asarray(values, np.float64)
        likelihood = self.likelihood.for_column(values) if self.has_own_scale(axis) and len(values) else None
        targets = (likelihood or self.likelihood).standardise(values, others if axis == "row" else -1)
        return *own.solve(other, others, targets, prior_mean), likelihood


AXES: tuple[Axis, Axis] = ("row", "column")
Item = TypeVar("Item")


def oriented(axis: Axis, first: Item, second: Item) -> tuple[Item, Item]:
    """(rows, columns) as (own side, other side), or the other way round."""
    return (first, second) if axis == "row" else (second, first)


def opposite(axis: Axis) -> Axis:
    return "column" if axis == "row" else "row"
