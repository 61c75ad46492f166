"""A `Query` says which row or column is asked about, and a `Scorer` scores the other side's ids for it.

`FactorScorer` scores by predicted value and `RankerScorer` by relevance. Lists, neighbours and explanations
use only the methods of `Scorer`, so another kind of ranker needs only another subclass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from core.attributes import Attributes
from core.history import NO_HISTORY, History, Log
from core.model import AXES, Axis, Folded, Model, opposite, oriented, score
from core.queries.cold_start import (
    NO_IDS,
    AttributeRegression,
    fit_relevance_regression,
    fit_value_regression,
    is_attribute_only,
)
from core.ranker import EASE, IALS, SEQUENCE, TIE_BREAK


class Query(NamedTuple):
    """A row or a column, with its history and its attributes.

    The history is parallel arrays with an element for each entry. An array may be left empty if no scorer
    will read it.
    """

    axis: Axis
    # The id's position in the model, or -1 if the model does not know it.
    position: int = -1
    # Each entry's position on the other side, its value, and its strength for a ranker.
    others: np.ndarray = NO_IDS
    values: np.ndarray = np.empty(0)
    strengths: np.ndarray = NO_HISTORY.strengths
    # A row's observations in order, for a ranker that depends on it.
    log: Log | None = None
    # A table of one line, for an id whose attributes the model does not hold.
    attributes: Attributes | None = None
    # Whether the history has entries that the model has not seen, so that the id must be folded in.
    has_new_entries: bool = False
    # Whether the model follows its matrix, and the id's entries there have changed since training.
    has_changed: bool = False
    # Whether the list may hold what the history has.
    with_repeats: bool = False

    @staticmethod
    def from_entries(
        axis: Axis,
        others: np.ndarray,
        values: np.ndarray,
        position: int = -1,
        attributes: Attributes | None = None,
    ) -> "Query":
        """A query to fold in from these entries. Those at unknown positions are dropped."""
        known = others >= 0
        others, values = others[known], values[known]
        return Query(axis, position, others, values, attributes=attributes, has_new_entries=len(others) > 0)


class Scorer(ABC):
    """Scores the ids of the other side for one query: columns for a row, or rows for a column."""

    def __init__(self, model: Model, query: Query) -> None:
        self.model, self.query, self.side = model, query, AXES.index(query.axis)
        self.own, self.other = oriented(query.axis, model.rows, model.columns)

    @abstractmethod
    def scores(self, among: np.ndarray | None = None) -> np.ndarray:
        """A new array with a score for each of these positions, or for every id. Higher is better."""

    @abstractmethod
    def reasons(self, others: np.ndarray) -> np.ndarray:
        """What each entry of the history (a line) adds to the score of each of `others` (a column)."""

    @abstractmethod
    def liked(self) -> np.ndarray:
        """Whether each entry of the history speaks well of its id."""

    @abstractmethod
    def basis(self) -> str:
        """What the scores rest on, as an answer's `basis` names it."""

    @abstractmethod
    def vectors(self) -> np.ndarray:
        """A vector for each id on the query's own side. Similar ids are found by their cosine."""

    @abstractmethod
    def fit_regression(self) -> AttributeRegression:
        """Fit the regression that predicts those vectors from attributes."""


class FactorScorer(Scorer):
    """Scores by predicted value. It also gives the estimates themselves, and their intervals."""

    def __init__(self, model: Model, query: Query, regression: AttributeRegression | None = None) -> None:
        """The query's attributes are used only if a `regression` is given to turn them into a vector."""
        super().__init__(model, query)
        # A vector fitted to the query's entries or attributes. When set, it replaces the trained one.
        self.folded: Folded | None = None
        # What fold-in shrinks the vector towards. When None, it is the side's usual prior mean.
        self._prior_mean: np.ndarray | None = None
        if regression and query.attributes:
            [line] = regression.lines(query.attributes).astype(np.float32)
            self.folded = Folded(line[:-1], float(line[-1]), 0, regression.variance)
        if not query.has_new_entries:
            return
        # A vector that was stored from attributes is on an unknown column's scale, so it does not suit a
        # column that takes a scale from its own entries.
        if is_attribute_only(self.own, query.position) and not model.has_own_scale(query.axis):
            self._prior_mean = np.append(*self.own.vector(query.position))
        elif self.folded:
            self._prior_mean = np.append(*self.folded.vector)
        self.folded = model.fold_in(query.axis, query.others, query.values, self._prior_mean)

    def scores(self, among: np.ndarray | None = None) -> np.ndarray:
        """These are in the same order as the unclipped estimates, and are quicker to compute."""
        if self.model.levels:
            return self.estimates(np.arange(len(self.other.ids)) if among is None else among, False)
        vector = self.folded.vector if self.folded else self.own.vector(self.query.position)
        scores = score(vector, self.other.vectors(among), dtype=np.float32)
        # μ and σ change no order, unless each column has its own.
        if self.query.axis == "row" and self.model.likelihood.per_column:
            columns = np.arange(len(scores)) if among is None else among
            return self.model.likelihood.estimates(scores, columns, False)
        return scores

    def reasons(self, others: np.ndarray) -> np.ndarray:
        """A trained id is explained as if it were folded in from its history."""
        query = self.query
        _, terms, _ = self.model.fold_in_terms(query.axis, query.others, query.values, self._prior_mean)
        return terms[:, :-1] @ self.other.factors[others].T + terms[:, -1:]

    def liked(self) -> np.ndarray:
        """Those at or above the mean."""
        query = self.query
        return (
            self.model.likelihood.standardise(query.values, query.position if self.side else query.others)
            >= 0
        )

    def basis(self, other_known: bool = True, other_attribute_only: bool = False) -> str:
        """The arguments describe the id on the other side."""
        query, folded = self.query, self.folded
        if query.has_changed:
            return "fold_in"
        if folded is None and query.position < 0:
            return f"{opposite(query.axis)}_bias" if other_known else "global_mean"
        if not other_known:
            return f"{query.axis}_bias"
        own_attribute_only = folded.count == 0 if folded else is_attribute_only(self.own, query.position)
        if own_attribute_only or other_attribute_only:
            return "attributes"
        return "fold_in" if folded else "factors"

    def vectors(self) -> np.ndarray:
        return self.own.factors

    def fit_regression(self) -> AttributeRegression:
        return fit_value_regression(self.model, self.side)

    def estimates(self, others: np.ndarray, clip: bool = True) -> np.ndarray:
        """The predicted value against each of these positions on the other side."""
        if self.folded is None:
            return self.model.predict(*self._pairs(others), clip)
        likelihood = self.folded.likelihood or self.model.likelihood
        scores = score(self.folded.vector, self.other.vectors(others))
        estimates = likelihood.estimates(scores, -1 if self.side else others, clip)
        return self.model.levelled(estimates, *self._pairs(others))

    def bounds(self, others: np.ndarray, level: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold each true value with probability `level`."""
        if self.folded is None:
            return self.model.bounds(*self._pairs(others), level, clip)
        likelihood = self.folded.likelihood or self.model.likelihood
        scores = score(self.folded.vector, self.other.vectors(others))
        own, theirs = np.full(len(others), self.folded.variance), self.other.variance[others]
        variances = self.other.noise[others], *oriented(self.query.axis, own, theirs)
        return likelihood.interval(scores, -1 if self.side else others, variances, level, clip)

    def _pairs(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return oriented(self.query.axis, np.full(len(others), self.query.position), others)


class RankerScorer(Scorer):
    """Scores by relevance, with the model's `Ranker`."""

    def __init__(
        self,
        model: Model,
        query: Query,
        history_of: Callable[[int], History] = lambda position: NO_HISTORY,
        attribute_only: np.ndarray = NO_IDS,
        hide_trained_vector: bool = False,
    ) -> None:
        """`history_of` gives any column's stored entries, which EASE needs to score rows for a column.

        `attribute_only` has the other side's positions that had attributes and no entries in training.
        With `hide_trained_vector`, the vector is fitted to the history even if nothing in it is new.
        """
        super().__init__(model, query)
        assert model.ranker is not None
        self.ranker = model.ranker.with_repeats if query.with_repeats and not self.side else model.ranker
        self._history_of, self._attribute_only = history_of, attribute_only
        self._history = History(query.others, query.strengths, query.log)
        self._is_folded = query.has_new_entries or query.has_changed
        self._needs_fit = self._is_folded or hide_trained_vector

    def scores(self, among: np.ndarray | None = None) -> np.ndarray:
        ranker, history = self.ranker, self._history
        if self._needs_fit:
            vector = ranker.embedding.contributions(self.side, history, self._attribute_only).sum(axis=0)
        else:
            vector = self._trained_vector()
        scores = self._score_rows(vector) if self.side else ranker.scores(vector[None], [history])[0]
        return scores if among is None else scores[among]

    def reasons(self, others: np.ndarray) -> np.ndarray:
        return self.ranker.reasons(self.side, self._history, others, self._attribute_only)

    def liked(self) -> np.ndarray:
        """Of values, the hits. Of interactions, all that were not rejected."""
        strengths = self.query.strengths
        return self.ranker.signal.is_hit(strengths) if self.model.has_values else strengths > 0

    def basis(self) -> str:
        is_personal = self.query.strengths.any() or (not self._is_folded and self._trained_vector().any())
        if not (is_personal and self.ranker.is_personal):
            return "popular"
        if self._is_folded:
            return "fold_in"
        return "attributes" if is_attribute_only(self.own, self.query.position) else "ranker"

    def vectors(self) -> np.ndarray:
        """These have no elements unless the ranker has iALS's factors."""
        return self.ranker.embedding.side(self.side)

    def fit_regression(self) -> AttributeRegression:
        return fit_relevance_regression(self.model, self.side)

    def _trained_vector(self) -> np.ndarray:
        return self.ranker.vectors(self.side, np.array([self.query.position]))[0]

    def _score_rows(self, vector: np.ndarray) -> np.ndarray:
        """A column's relevance to every row. Its popularity is the same for all, so theirs breaks ties."""
        ranker, position = self.ranker, self.query.position
        weights = ranker.weights * ranker.trend_of(position)
        scores = ranker.embedding.rows @ (np.float32(weights[IALS]) * vector)
        scores += np.float32(TIE_BREAK) * ranker.popularity.rows
        # The order of every row's choices is not at hand, so the next item is used only in place of EASE.
        term, links = (EASE, ranker.neighbours) if weights[EASE] else (SEQUENCE, ranker.next_links)
        for column, weight in zip(*links.towards(position), strict=True):
            rows, strengths, _ = self._history_of(int(column))
            scores[rows] += weights[term] * weight * strengths
        return scores
