"""A trained model: r̂(e, u) = μ + σ(p_e·q_u + c_e + d_u), in NumPy alone. `Scale` undoes any transform.

A position of -1 is an unknown id: its factors count as zero, and its bias as `Side.stranger`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from core.attributes import Attributes, BothSides
from core.errors import NeedsValues
from core.ids import Ids
from core.objectives.calibration import LEVELS as LEVELS
from core.objectives.calibration import Calibration, Terms, assumed_calibration
from core.objectives.census import Census
from core.objectives.centres import Centres
from core.objectives.fences import NO_FENCES, Fences
from core.objectives.relevance import Ranker
from core.objectives.scale import Scale
from core.objectives.scorer import Vectors, score

# Pairs scored at a time, so that the gathered factors stay in the cache.
BATCH = 4096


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
    centres: Centres | None = None

    @property
    def nbytes(self) -> int:
        arrays = (self.factors, self.biases, self.counts, self.noise, self.variance, self.prior)
        return sum(
            part.nbytes for part in (self.ids, *arrays, self.attributes, self.centres) if part is not None
        )

    @property
    def stranger(self) -> float:
        return self.centres.stranger.item() if self.centres else 0.0

    @cached_property
    def census(self) -> Census:
        return Census.of(self.counts)

    def varied(self, **changes: Any) -> "Side":
        """A copy that keeps this one's census, and so need not look at every count again."""
        copy = replace(self, **changes)
        vars(copy)["census"] = self.census
        return copy

    def solve(self, other: "Side", others: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A new id's best [factors, bias]: a centre, and a line that each entry adds to it."""
        design, n = np.column_stack([other.factors[others], np.ones(len(targets))]), len(targets)
        centre, constant, per_entry = self.prior.astype(np.float64)
        penalty, pulls = np.maximum(constant + per_entry * n, 1e-6), np.zeros(design.shape)
        if self.centres and n:
            counted, pattern = self.centres.offsets(others, self.census)
            centre, pulls = centre + counted, penalty * pattern
        residuals = targets - other.biases[others] - design @ centre
        right = design.T * residuals + pulls.T
        return centre, np.linalg.solve(design.T @ design + np.diag(penalty), right).T

    def vector(self, position: int) -> Vectors:
        if position < 0:
            return Vectors(np.zeros_like(self.factors[0]), self.stranger)
        return Vectors(self.factors[position], self.biases.item(position))

    def vectors(self, positions: np.ndarray | None = None) -> Vectors:
        """Those of some positions, or of every id."""
        if positions is None:
            return Vectors(self.factors, self.biases)
        factors, biases, unknown = self.factors.take(positions, 0), self.biases.take(positions), positions < 0
        factors[unknown], biases[unknown] = 0, self.stranger
        return Vectors(factors, biases)


@dataclass(frozen=True, eq=False)
class Folded:
    """The vector of an id that the model never saw, fitted to `count` entries."""

    factors: np.ndarray
    bias: float
    count: int
    variance: float
    # For a new column of a model scaled by column: the μ, σ and range of its own entries.
    scale: Scale | None = None

    @property
    def vector(self) -> Vectors:
        return Vectors(self.factors, self.bias)


@dataclass(frozen=True, eq=False)
class Model:
    rows: Side
    columns: Side
    scale: Scale
    calibration: Calibration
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
        return Model(rows, columns, Scale.of(np.zeros(1)), assumed_calibration(0), ranker, has_values=False)

    @property
    def nbytes(self) -> int:
        ranker = self.ranker.nbytes if self.ranker else 0
        return self.rows.nbytes + self.columns.nbytes + 4 * self.scale.mean.nbytes + ranker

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
        return self.scale.restore(self.scores(rows, columns), columns, clip)

    def predict_one(self, row: int, column: int, clip: bool = True) -> float:
        self.require_values("A prediction")
        return float(
            self.scale.restore(score(self.rows.vector(row), self.columns.vector(column)), column, clip)
        )

    def variance_terms(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `Calibration` weighs."""
        noise = self.rows.noise[rows] * self.columns.noise[columns]
        return noise, self.rows.variance[rows], self.columns.variance[columns]

    def half_width(self, rows: np.ndarray, columns: np.ndarray, level: float) -> np.ndarray:
        """r̂ ± this covers the true value with probability `level`. Centre it on the clipped r̂.

        With a transform, intervals are uneven, and this is the longer side of `bounds`.
        """
        if self.scale.transform:
            return np.abs(self.bounds(rows, columns, level, False) - self.predict(rows, columns)).max(axis=0)
        return self.scale.at(columns)[1] * self.calibration.half_width(
            *self.variance_terms(rows, columns), level
        )

    def bounds(
        self, rows: np.ndarray, columns: np.ndarray, level: float, clip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        terms = self.variance_terms(rows, columns)
        return self.calibration.bounds(self.scale, self.scores(rows, columns), columns, terms, level, clip)

    def fold_in(self, side: Literal["row", "column"], others: np.ndarray, values: np.ndarray) -> Folded:
        """Solve for a new row (or column) from its values at known positions of the other side."""
        self.require_values("Fold-in")
        own, other = (self.rows, self.columns) if side == "row" else (self.columns, self.rows)
        values = np.asarray(values, np.float64)
        if not len(values):
            return Folded(
                np.zeros(own.factors.shape[1], np.float32), own.stranger, 0, float(own.variance[-1])
            )
        scale = self.scale.for_column(values) if side == "column" and self.scale.per_column else None
        targets = (scale or self.scale).standardise(values, others if side == "row" else -1)
        centre, pulls = own.solve(other, others, targets)
        x = centre + pulls.sum(axis=0)
        # As uncertain as the trained id whose count is nearest.
        variance = own.variance[own.census.nearest(len(values))]
        return Folded(x[:-1].astype(np.float32), float(x[-1]), len(values), float(variance), scale)

    def reasons(
        self, side: Literal["row", "column"], others: np.ndarray, values: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """What each entry (a line) adds to the score for each of `wanted`, were the id folded in."""
        own, other = (self.rows, self.columns) if side == "row" else (self.columns, self.rows)
        scale = (
            self.scale.for_column(values)
            if side == "column" and self.scale.per_column and len(values)
            else self.scale
        )
        _, pulls = own.solve(other, others, scale.standardise(values, others if side == "row" else -1))
        return pulls[:, :-1] @ other.factors[wanted].T + pulls[:, -1:]

    def predict_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, clip: bool = True
    ) -> np.ndarray:
        """r̂ for a folded-in row (or column) against positions of the other side."""
        other = self.columns if side == "row" else self.rows
        scores = score(folded.vector, other.vectors(others))
        return (folded.scale or self.scale).restore(scores, others if side == "row" else -1, clip)

    def half_width_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, level: float
    ) -> np.ndarray:
        scale = folded.scale or self.scale
        if scale.transform:
            bounds = self.bounds_folded(side, folded, others, level, False)
            return np.abs(bounds - self.predict_folded(side, folded, others)).max(axis=0)
        width = self.calibration.half_width(*self._folded_terms(side, folded, others), level)
        return scale.at(others if side == "row" else -1)[1] * width

    def bounds_folded(
        self, side: Literal["row", "column"], folded: Folded, others: np.ndarray, level: float, clip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        other, columns = (self.columns, others) if side == "row" else (self.rows, -1)
        scores, terms = score(folded.vector, other.vectors(others)), self._folded_terms(side, folded, others)
        return self.calibration.bounds(folded.scale or self.scale, scores, columns, terms, level, clip)

    def _folded_terms(self, side: Literal["row", "column"], folded: Folded, others: np.ndarray) -> Terms:
        other = self.columns if side == "row" else self.rows
        own, theirs = np.full(len(others), folded.variance), other.variance[others]
        return (other.noise[others], own, theirs) if side == "row" else (other.noise[others], theirs, own)
