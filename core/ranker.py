"""A trained ranker, in NumPy alone: how likely a row is to choose each column.

    relevance(e, u) = t_u·(w₀·p_e·q_u + w₁·Σᵢ x_ei·B_iu) + w₂·(u's share of rows with a hit)

The terms are iALS's, EASE's and the popular list's; x_ei is the strength of the row's entry in column i.
The trend t_u is 1, unless recent entries weigh more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.ids import take_lines

# The strength of the highest ratings, where one that is just liked has 1.
LOVED = 1.3


@dataclass(frozen=True, eq=False)
class StrengthCurve:
    """Maps an entry's value to its strength as implicit feedback. A hit is an entry that counts as liked."""

    # The least value that is a hit, as the one element of an array.
    liked: np.ndarray
    # Ascending values, and the strength of each. Between them it is interpolated.
    values: np.ndarray
    strengths: np.ndarray

    def strength(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, self.strengths).astype(np.float32)

    def is_hit(self, strengths: np.ndarray) -> np.ndarray:
        return strengths >= self.strength(self.liked)[0]


def fit_strength_curve(
    sample: np.ndarray, mean: float, liked: float | None, interactions: bool
) -> StrengthCurve:
    """Fit the curve to a sample of the training values and their mean. A typical hit gets about 1."""
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99], method="nearest").tolist()
    whole = sample.min() >= 0 and np.array_equal(sample, np.round(sample))
    # Ratings crowd towards the top of their scale, and counts towards the bottom of theirs.
    if interactions or (whole and high - middle > 3 * (middle - low) and (middle <= 1 or high > 4 * middle)):
        values = np.append(0, 2.0 ** np.arange(41))
        strengths = np.append(0, 1 + np.log(values[1:]))
        typical = np.interp(sample[sample > 0], values, strengths).mean() if sample.any() else 1.0
        return StrengthCurve(
            np.array([np.float32(1 if liked is None else liked)], np.float64), values, strengths / typical
        )
    liked = float(np.float32(mean if liked is None else liked))
    # A lukewarm rating still shows what someone chooses. The lower half of the values that are not liked have
    # no strength, unless they are near the top all the same, as when only good ratings were uploaded.
    hated = min((low + liked) / 2, liked - abs(liked) / 3, liked - 1e-30)
    top = max(high, liked + (liked - hated) / 2)
    return StrengthCurve(np.array([liked]), np.array([hated, liked, top]), np.array([0, 1, LOVED]))


DAY = 86_400_000
# The least weight of an old entry. It keeps columns with no recent entries in order of all-time popularity.
FLOOR = 1e-4
# A column's trend is shrunk towards 1, as if it had this many more entries of average weight.
STEADYING = 3


def fading(times: np.ndarray, as_of: float, half_life: float) -> np.ndarray:
    """Each entry's weight under exponential decay: 1 at the time `as_of`, and ½ a half-life before."""
    return np.maximum(2 ** np.clip((times - float(as_of)) / half_life, -64, 0), FLOOR)


@dataclass(frozen=True)
class Recency:
    """The time decay with which the columns' popularity was counted. Times are in milliseconds."""

    half_life: float
    as_of: float
    # What a hit at the time `as_of` added to its column's popularity.
    unit: float

    @property
    def numbers(self) -> np.ndarray:
        return np.array([self.half_life, self.as_of, self.unit], np.float64)


# Popularity always weighs at least this, so that it orders what nothing else tells apart.
TIE_BREAK = 1e-5


class History(NamedTuple):
    """An id's entries: positions on the other side, and their strengths."""

    others: np.ndarray
    strengths: np.ndarray


NO_HISTORY = History(np.empty(0, np.int32), np.empty(0, np.float32))


@dataclass(frozen=True, eq=False)
class Embedding:
    """iALS's factors. In a ranker that does not use iALS, each id's vector has no elements."""

    rows: np.ndarray
    columns: np.ndarray
    # A line for each side: the confidence of an entry, then λ₀ and λ of the penalty λ₀ + λ·Σ strengths.
    loss: np.ndarray
    # What a row's strength in each column is multiplied by.
    discounts: np.ndarray

    def side(self, side: int) -> np.ndarray:
        return self.columns if side else self.rows

    @cached_property
    def _grams(self) -> dict[int, np.ndarray]:
        return {}

    def contributions(
        self, side: int, history: History, attribute_only: np.ndarray = NO_HISTORY.others
    ) -> np.ndarray:
        """Fold an id in: each entry's contribution to its vector, as a line. Their sum is the vector.

        The other side's `attribute_only` ids took no part in training, so they do not count as negatives.
        The Gram matrix without them is cached, so pass the same ids each time.
        """
        other, (confidence, constant, per_entry) = self.side(1 - side), self.loss[side]
        if side not in self._grams:
            trained = np.delete(other, attribute_only, axis=0) if len(attribute_only) else other
            self._grams[side] = (trained.T @ trained).astype(np.float64)
        y = other[history.others].astype(np.float64)
        strengths = history.strengths * (1 if side else self.discounts[history.others])
        weighted = confidence * strengths[:, None] * y
        penalty = (constant + per_entry * strengths.sum()) * np.eye(other.shape[1])
        return np.linalg.solve(self._grams[side] + y.T @ weighted + penalty, weighted.T).T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class ItemWeights:
    """EASE's B, pruned: column `columns[i]` gives `weights[i, n]` to column `columns[targets[i, n]]`."""

    columns: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def lines(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the positions that are in `columns`, and where in `columns` they are."""
        lines = np.searchsorted(self.columns, positions)
        found = np.flatnonzero(lines < len(self.columns))
        found = found[self.columns[lines[found]] == positions[found]]
        return found, lines[found]

    def scores(self, history: History) -> np.ndarray:
        """EASE's score Σᵢ xᵢ·Bᵢ for each of `columns`."""
        found, lines = self.lines(history.others)
        shares = self.weights[lines] * history.strengths[found, None]
        return np.bincount(self.targets[lines].ravel(), shares.ravel(), len(self.columns))

    def towards(self, column: int) -> History:
        """The columns that give the most weight to this one, and those weights. At most a line's worth."""
        _, own = self.lines(np.array([column]))
        lines, places = np.nonzero(self.targets == own[0]) if len(own) else (own, own)
        weights = self.weights[lines, places]
        largest = np.argsort(-np.abs(weights), kind="stable")[: self.targets.shape[1]]
        return History(self.columns[lines[largest]], weights[largest])


NO_ITEM_WEIGHTS = ItemWeights(
    np.empty(0, np.int32), np.empty((0, 0), np.uint16), np.empty((0, 0), np.float32)
)


@dataclass(frozen=True, eq=False)
class Popularity:
    """For each id, the share of the other side's ids with which it has a hit."""

    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Ranker:
    """A weighted blend of iALS, EASE and popularity. A part that is not used has a weight of 0."""

    signal: StrengthCurve
    popularity: Popularity
    embedding: Embedding
    neighbours: ItemWeights
    # w₀, w₁ and w₂.
    weights: np.ndarray
    # This is set if recent hits count for more in the popularity.
    recency: Recency | None = None
    # Each column's t_u: the mean time-decayed weight of its entries, relative to that of all entries.
    trend: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        parts = (self.popularity, self.embedding, self.neighbours)
        arrays = (self.trend, *(array for part in parts for array in vars(part).values()))
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    @staticmethod
    def popular(signal: StrengthCurve, popularity: Popularity, recency: Recency | None = None) -> "Ranker":
        """A ranker that lists by popularity alone."""
        rows, columns = (
            np.empty((len(side), 0), np.float32) for side in (popularity.rows, popularity.columns)
        )
        embedding = Embedding(rows, columns, np.ones((2, 3)), np.ones_like(popularity.columns))
        return Ranker(signal, popularity, embedding, NO_ITEM_WEIGHTS, np.array([0, 0, 1.0]), recency)

    @property
    def baseline(self) -> "Ranker":
        return Ranker.popular(self.signal, self.popularity, self.recency)

    @cached_property
    def popular_scores(self) -> np.ndarray:
        return np.float32(max(self.weights[2], TIE_BREAK)) * self.popularity.columns

    def reindex(self, rows: np.ndarray, columns: np.ndarray) -> "Ranker":
        """See `Model.reindex`. A column may be left out only if it has no neighbours."""
        old = self.embedding
        embedding = Embedding(
            take_lines(old.rows, rows),
            take_lines(old.columns, columns),
            old.loss,
            take_lines(old.discounts, columns, old.discounts.max()),
        )
        popularity = Popularity(
            *map(take_lines, (self.popularity.rows, self.popularity.columns), (rows, columns))
        )
        linked = np.flatnonzero(np.isin(columns, self.neighbours.columns)).astype(np.int32)
        neighbours = replace(self.neighbours, columns=linked)
        trend = None if self.trend is None else take_lines(self.trend, columns, 1)
        return replace(self, popularity=popularity, embedding=embedding, neighbours=neighbours, trend=trend)

    def vectors(self, side: int, positions: np.ndarray) -> np.ndarray:
        """The iALS vectors at these positions. An unknown id, at -1, has zeros."""
        return self.embedding.side(side)[positions] * (positions >= 0)[:, None]

    def trend_of(self, columns: np.ndarray | int) -> np.ndarray | float:
        """Each column's trend. That of an unknown column, at -1, is 1."""
        return (
            1.0 if self.trend is None else np.where(np.less(columns, 0), np.float32(1), self.trend[columns])
        )

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """The iALS term of the relevance, with a line for each row's vector, over all columns."""
        if self.weights[0]:
            scores = (np.float32(self.weights[0]) * vectors) @ self.embedding.columns.T
        else:
            scores = np.zeros((len(vectors), len(self.popular_scores)), np.float32)
        if self.trend is not None:
            scores *= self.trend
        return scores

    def scores(self, vectors: np.ndarray, histories: Sequence[History]) -> np.ndarray:
        """Every column's relevance, with a line for each row's vector and history."""
        scores = self.products(vectors)
        scores += self.popular_scores
        if self.weights[1]:
            linked = self.neighbours.columns
            weights = self.weights[1] * self.trend_of(linked)
            for line, history in zip(scores, histories, strict=True):
                line[linked] += weights * self.neighbours.scores(history)
        return scores

    def reasons(
        self, side: int, history: History, others: np.ndarray, attribute_only: np.ndarray = NO_HISTORY.others
    ) -> np.ndarray:
        """What each of an id's entries (a line) adds to its relevance for each of `others`."""
        contributions = self.embedding.contributions(side, history, attribute_only)
        shares = self.weights[0] * contributions @ self.embedding.side(1 - side)[others].T
        if side == 0 and self.weights[1]:
            neighbours, order = self.neighbours, np.argsort(others)
            found, lines = neighbours.lines(history.others)
            targets = neighbours.columns[neighbours.targets[lines]]
            entry, place = np.nonzero(np.isin(targets, others))
            wanted = order[np.searchsorted(others, targets[entry, place], sorter=order)]
            given = history.strengths[found[entry]] * neighbours.weights[lines[entry], place]
            shares[found[entry], wanted] += self.weights[1] * given
        return shares if side else shares * self.trend_of(others)
