"""A trained model, in NumPy alone. Its score for a row e and a column u is p_e·q_u + c_e + d_u.

A position of -1 stands for an unknown id, whose factors count as zero and whose bias is `Side.unknown_bias`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from core.attributes import Attributes, BothSides
from core.errors import NeedsValues
from core.ids import Ids, Places, take_lines
from core.likelihood import Likelihood, Variances
from core.outliers import NO_FENCES, Fences
from core.ranker import Ranker

# Pairs scored at a time, so that the gathered factors stay in the cache.
BATCH = 4096
COUNT_FEATURES = 3


class Vectors(NamedTuple):
    """The factors and bias of one id, or a line and a bias for each of several."""

    factors: np.ndarray
    biases: Any


def score(own: Vectors, other: Vectors, paired: bool = False, dtype: type = np.float64) -> np.ndarray:
    """Each of `own` against each of `other` or, if `paired`, against the one in its place."""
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
    """A line for each count, kept within the `trained` ones. Stored weights depend on these."""
    n, usual = np.clip(counts, trained.least, trained.counts[-1]), trained.usual
    return np.column_stack([np.ones(len(n)), n**-0.5 - usual**-0.5, np.log(n / usual) / 4])


@dataclass(frozen=True, eq=False)
class LearnedPrior:
    """What an id's count and pattern add to its side's common centre. Lines are over [factors, bias]."""

    # A line for each feature of the count, and for each id of the other side.
    counted: np.ndarray
    pattern: np.ndarray
    # One element: the bias of an unknown id.
    unknown_bias: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.counted.nbytes + self.pattern.nbytes

    def offsets(self, others: np.ndarray, trained: CountSummary) -> tuple[np.ndarray, np.ndarray]:
        """What a new id's count adds, and what each of its entries does.

        Someone who has only begun is not like those who stopped at as few, so a short list counts for less.
        """
        n = len(others)
        trust = min(n / trained.usual, 1.0)
        counted = count_features(np.array([n]), trained)[0] @ self.counted
        return trust * counted, trust * self.pattern[others] / np.sqrt(n)


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns of a model. Arrays are float32, but for the counts."""

    ids: Ids
    factors: np.ndarray
    biases: np.ndarray
    # Entries that each id was trained on.
    counts: np.ndarray
    # Each id's noise relative to the rest, and the variance of its share of r̂. Both end with one more
    # element, for an unknown id.
    noise: np.ndarray
    variance: np.ndarray
    # Three lines over [factors, bias]: the centre m, λ₀ and λ of the penalty (λ₀ + λn)(x − m)².
    prior: np.ndarray
    # Each of their ids is one of `ids`, though it may have had no entries.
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
            learned_prior=prior and replace(prior, pattern=take_lines(prior.pattern, other_places)),
        )

    def solve(self, other: "Side", others: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A new id's best [factors, bias]: a centre, and a line that each entry adds to it."""
        design, n = np.column_stack([other.factors[others], np.ones(len(targets))]), len(targets)
        centre, constant, per_entry = self.prior.astype(np.float64)
        penalty, pulls = np.maximum(constant + per_entry * n, 1e-6), np.zeros(design.shape)
        if self.learned_prior and n:
            counted, pattern = self.learned_prior.offsets(others, self.count_summary)
            centre, pulls = centre + counted, penalty * pattern
        residuals = targets - other.biases[others] - design @ centre
        right = design.T * residuals + pulls.T
        return centre, np.linalg.solve(design.T @ design + np.diag(penalty), right).T

    def vector(self, position: int) -> Vectors:
        if position < 0:
            return Vectors(np.zeros_like(self.factors[0]), self.unknown_bias)
        return Vectors(self.factors[position], self.biases.item(position))

    def vectors(self, positions: np.ndarray | None = None) -> Vectors:
        """Those of some positions, or of every id."""
        if positions is None:
            return Vectors(self.factors, self.biases)
        factors, biases, unknown = self.factors.take(positions, 0), self.biases.take(positions), positions < 0
        factors[unknown], biases[unknown] = 0, self.unknown_bias
        return Vectors(factors, biases)


@dataclass(frozen=True, eq=False)
class Folded:
    """The vector of an id that the model never saw, fitted to `count` entries."""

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
    rows: Side
    columns: Side
    likelihood: Likelihood
    ranker: Ranker | None = None
    # False for a model of interactions, whose sides have ids and counts and no factors.
    has_values: bool = True
    fences: Fences = NO_FENCES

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
        ranker = self.ranker.nbytes if self.ranker else 0
        return self.rows.nbytes + self.columns.nbytes + 4 * self.likelihood.mean.nbytes + ranker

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
        """Whether each value is no outlier in the column at its position."""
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
        """r̂ for each pair of positions, as float64."""
        return self.likelihood.estimates(self.scores(rows, columns), columns, clip)

    def predict_one(self, row: int, column: int, clip: bool = True) -> float:
        self.require_values("A prediction")
        return float(
            self.likelihood.estimates(score(self.rows.vector(row), self.columns.vector(column)), column, clip)
        )

    def variance_terms(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the likelihood weighs to find the size of each pair's error."""
        noise = self.rows.noise[rows] * self.columns.noise[columns]
        return noise, self.rows.variance[rows], self.columns.variance[columns]

    def bounds(
        self, rows: np.ndarray, columns: np.ndarray, level: float, clip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        terms = self.variance_terms(rows, columns)
        return self.likelihood.interval(self.scores(rows, columns), columns, terms, level, clip)

    def fold_in(self, side: Literal["row", "column"], others: np.ndarray, values: np.ndarray) -> Folded:
        """Solve for a new row (or column) from its values at known positions of the other side."""
        self.require_values("Fold-in")
        own, other = (self.rows, self.columns) if side == "row" else (self.columns, self.rows)
        values = np.asarray(values, np.float64)
        if not len(values):
            return Folded(
                np.zeros(own.factors.shape[1], np.float32), own.unknown_bias, 0, float(own.variance[-1])
            )
        likelihood = (
            self.likelihood.for_column(values) if side == "column" and self.likelihood.per_column else None
        )
        targets = (likelihood or self.likelihood).standardise(values, others if side == "row" else -1)
        centre, pulls = own.solve(other, others, targets)
        x = centre + pulls.sum(axis=0)
        # As uncertain as the trained id whose count is nearest.
        variance = own.variance[own.count_summary.nearest(len(values))]
        return Folded(x[:-1].astype(np.float32), float(x[-1]), len(values), float(variance), likelihood)

    def reasons(
        self, side: Literal["row", "column"], others: np.ndarray, values: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """What each entry (a line) adds to the score for each of `wanted`, were the id folded in."""
        own, other = (self.rows, self.columns) if side == "row" else (self.columns, self.rows)
        likelihood = (
            self.likelihood.for_column(values)
            if side == "column" and self.likelihood.per_column and len(values)
            else self.likelihood
        )
        _, pulls = own.solve(other, others, likelihood.standardise(values, others if side == "row" else -1))
        return pulls[:, :-1] @ other.factors[wanted].T + pulls[:, -1:]

    def predict_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, clip: bool = True
    ) -> np.ndarray:
        """r̂ for a folded-in row (or column) against positions of the other side."""
        other = self.columns if side == "row" else self.rows
        scores = score(folded.vector, other.vectors(others))
        return (folded.likelihood or self.likelihood).estimates(scores, others if side == "row" else -1, clip)

    def bounds_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, level: float, clip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        other, columns = (self.columns, others) if side == "row" else (self.rows, -1)
        scores, terms = score(folded.vector, other.vectors(others)), self._folded_terms(side, folded, others)
        return (folded.likelihood or self.likelihood).interval(scores, columns, terms, level, clip)

    def _folded_terms(self, side: Literal["row", "column"], folded: Folded, others: np.ndarray) -> Variances:
        other = self.columns if side == "row" else self.rows
        own, theirs = np.full(len(others), folded.variance), other.variance[others]
        return (other.noise[others], own, theirs) if side == "row" else (other.noise[others], theirs, own)
