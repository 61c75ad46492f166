"""A trained ranker, in NumPy alone: how likely a row is to choose each column.

    relevance(e, u) = t_u·(w₀·p_e·q_u + w₁·Σᵢ x_ei·B_iu + w₃·Σᵢ r_ei·S_iu + w₄·r_eu + w₅·f_eu) + w₂·h_u

The terms are those of `TERMS`. x_ei is the strength of the row's entry in column i, r_ei its strength
discounted by how many steps back it was chosen, and f_ei discounted by how long ago. h_u is the column's
share of rows with a hit. The trend t_u is 1, unless recent entries weigh more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.actions import TARGET, Actions
from core.changes import Changes
from core.entries import take
from core.history import NO_HISTORY, History, Log
from core.ids import take_lines
from core.observations import Duplicates, combine, ranges

# The terms of the relevance. The last two are a row's own choices, so only lists with repeats have them.
IALS, EASE, POPULAR, SEQUENCE, RECENT, FREQUENT = TERMS = range(6)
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
    # For interactions, what turns a pair's observations into its value.
    actions: Actions | None = None

    def strength(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, self.strengths).astype(np.float32)

    def signed(self, values: np.ndarray) -> np.ndarray:
        """Return strengths for a history. Training takes a rejected pair for a blank, but here it repels."""
        strengths = self.strength(values)
        return strengths + np.minimum(values, 0, dtype=np.float32) if self.actions else strengths

    def entries(self, observed: Changes, rule: Duplicates) -> Changes:
        """Combine observations to one entry for each pair."""
        return self.actions.combine(observed) if self.actions else combine(observed, rule)

    def each(self, observed: Changes) -> Changes:
        """Return the observations with their signed strengths for values."""
        values = self.actions.counts(observed) if self.actions else observed.values
        return observed._replace(values=self.signed(values))

    def are_hits(self, observed: Changes) -> np.ndarray:
        """Say whether each observation is a hit by itself."""
        if self.actions:
            return (self.actions.weights_of(observed.actions) >= TARGET) & (observed.values > 0)
        return self.is_hit(self.strength(observed.values))

    def extended(self, history: History, columns: np.ndarray) -> History:
        """Return the history after these columns were chosen, one after another.

        With interactions, each choice adds 1 to a count. Otherwise it is a hit, unless it has a value.
        """
        others, places = np.unique(np.append(history.others, columns), return_inverse=True)
        strengths, (old, new) = np.zeros(len(others), np.float32), np.split(places, [len(history.others)])
        strengths[old], each = history.strengths, self.strength(np.ones(1) if self.actions else self.liked)
        if self.actions:
            counts = np.interp(strengths, self.strengths, self.values) + np.bincount(
                new, minlength=len(others)
            )
            strengths[new] = self.strength(counts[new])
        else:
            strengths[np.setdiff1d(new, old)] = each[0]
        later = Log.newest(columns, each.repeat(len(columns)), in_order=True)
        log = history.ordered
        # A rejected column that is chosen again no longer repels.
        log = take(log, (log.strengths > 0) | ~np.isin(log.columns, columns))
        return History(others, strengths, log.followed_by(later))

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


def term_weights(given: Sequence[float] | np.ndarray | dict[int, float]) -> np.ndarray:
    """Return a weight for each term, from those of some terms or of the first few."""
    named = given if isinstance(given, dict) else dict(enumerate(given))
    return np.array([named.get(term, 0.0) for term in TERMS], np.float64)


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

    def gram(self, side: int, attribute_only: np.ndarray = NO_HISTORY.others) -> np.ndarray:
        """The Gram matrix of the other side, which folding in an id of this one needs.

        The other side's `attribute_only` ids took no part in training, so they do not count as negatives.
        The result is cached, so pass the same ids each time.
        """
        if side not in self._grams:
            other = self.side(1 - side)
            trained = np.delete(other, attribute_only, axis=0) if len(attribute_only) else other
            self._grams[side] = (trained.T @ trained).astype(np.float64)
        return self._grams[side]

    def contributions(
        self, side: int, history: History, attribute_only: np.ndarray = NO_HISTORY.others
    ) -> np.ndarray:
        """Fold an id in: each entry's contribution to its vector, as a line. Their sum is the vector."""
        other, (confidence, constant, per_entry) = self.side(1 - side), self.loss[side]
        y = other[history.others].astype(np.float64)
        strengths = history.strengths.clip(0) * (1 if side else self.discounts[history.others])
        weighted = confidence * strengths[:, None] * y
        penalty = (constant + per_entry * strengths.sum()) * np.eye(other.shape[1])
        system = self.gram(side, attribute_only) + y.T @ weighted + penalty
        return np.linalg.solve(system, weighted.T).T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class ItemWeights:
    """Sparse weights between columns, as lines: line i has the elements from `starts[i]` to `starts[i + 1]`.

    By element n of line i, the column `columns[i]` gives `weights[n]` to the column `columns[targets[n]]`.
    """

    columns: np.ndarray
    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def reindex(self, columns: np.ndarray) -> "ItemWeights":
        return replace(self, columns=np.flatnonzero(np.isin(columns, self.columns)).astype(np.int32))

    def lines(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the positions that are in `columns`, and where in `columns` they are."""
        lines = np.searchsorted(self.columns, positions.astype(np.int32, copy=False))
        found = np.flatnonzero(lines < len(self.columns))
        found = found[self.columns[lines[found]] == positions[found]]
        return found, lines[found]

    def given_by(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each weight that these columns give: the index of the giver, the receiver, and the weight."""
        found, lines = self.lines(positions)
        sizes = self.starts[lines + 1] - self.starts[lines]
        elements = ranges(self.starts[lines], sizes)
        return found.repeat(sizes), self.columns[self.targets[elements]], self.weights[elements]

    def towards(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns that give the most weight to this one, and those weights. At most a line's worth."""
        _, own = self.lines(np.array([column]))
        elements = np.flatnonzero(self.targets == own[0]) if len(own) else own
        largest = np.argsort(-np.abs(self.weights[elements]), kind="stable")
        elements = elements[largest[: np.diff(self.starts).max(initial=0)]]
        return self.columns[np.searchsorted(self.starts, elements, "right") - 1], self.weights[elements]


NO_ITEM_WEIGHTS = ItemWeights(
    np.empty(0, np.int32), np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32)
)


@dataclass(frozen=True, eq=False)
class NextItems:
    """The sequence ranker's S, and in one element the `memory` of `Log.recent` that it is asked with."""

    links: ItemWeights
    memory: np.ndarray


@dataclass(frozen=True, eq=False)
class Repeats:
    """The terms' weights in a list with repeats, and in one element the half-life of `Log.frequent`."""

    weights: np.ndarray
    half_life: np.ndarray


class Input(NamedTuple):
    """What a history puts into one term. With no `links`, each amount goes to its own column."""

    links: ItemWeights | None
    columns: np.ndarray
    amounts: np.ndarray

    def spread(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each addition to a score: the index in `columns` that it is from, its column and its size."""
        if self.links is None:
            return np.arange(len(self.columns)), self.columns, self.amounts
        givers, receivers, weights = self.links.given_by(self.columns)
        return givers, receivers, weights * self.amounts[givers]


# The sequence ranker reads at most this many of a history's newest observations, if they have an order.
MOST_RECENT = 500
# The memory with which a row's own recent choices are listed again.
OWN_MEMORY = 2


@dataclass(frozen=True, eq=False)
class Popularity:
    """For each id, the share of the other side's ids with which it has a hit."""

    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Ranker:
    """A weighted blend of the terms. One that is not used has a weight of 0."""

    signal: StrengthCurve
    popularity: Popularity
    embedding: Embedding
    neighbours: ItemWeights
    # One for each of `TERMS`.
    weights: np.ndarray
    # This is set if recent hits count for more in the popularity.
    recency: Recency | None = None
    # Each column's t_u: the mean time-decayed weight of its entries, relative to that of all entries.
    trend: np.ndarray | None = None
    sequence: NextItems | None = None
    repeats: Repeats | None = None

    @property
    def nbytes(self) -> int:
        parts = (self.popularity, self.embedding, self.neighbours, self.next_links)
        arrays = (self.trend, *(array for part in parts for array in vars(part).values()))
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    @property
    def next_links(self) -> ItemWeights:
        return self.sequence.links if self.sequence else NO_ITEM_WEIGHTS

    @property
    def reads_order(self) -> bool:
        return bool(self.sequence or self.repeats)

    @property
    def is_personal(self) -> bool:
        return bool(np.delete(self.weights, POPULAR).any())

    @cached_property
    def with_repeats(self) -> "Ranker":
        """The ranker for lists that may hold what a row has chosen before."""
        return replace(self, weights=self.repeats.weights) if self.repeats else self

    @staticmethod
    def popular(signal: StrengthCurve, popularity: Popularity, recency: Recency | None = None) -> "Ranker":
        """A ranker that lists by popularity alone."""
        rows, columns = (
            np.empty((len(side), 0), np.float32) for side in (popularity.rows, popularity.columns)
        )
        embedding = Embedding(rows, columns, np.ones((2, 3)), np.ones_like(popularity.columns))
        return Ranker(signal, popularity, embedding, NO_ITEM_WEIGHTS, term_weights({POPULAR: 1}), recency)

    @property
    def baseline(self) -> "Ranker":
        return Ranker.popular(self.signal, self.popularity, self.recency)

    @cached_property
    def popular_scores(self) -> np.ndarray:
        return np.float32(max(self.weights[POPULAR], TIE_BREAK)) * self.popularity.columns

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
        return replace(
            self,
            popularity=popularity,
            embedding=embedding,
            neighbours=self.neighbours.reindex(columns),
            trend=None if self.trend is None else take_lines(self.trend, columns, 1),
            sequence=self.sequence and replace(self.sequence, links=self.sequence.links.reindex(columns)),
        )

    def vectors(self, side: int, positions: np.ndarray) -> np.ndarray:
        """The iALS vectors at these positions. An unknown id, at -1, has zeros."""
        return self.embedding.side(side)[positions] * (positions >= 0)[:, None]

    def trend_of(self, columns: np.ndarray | int) -> np.ndarray | float:
        """Each column's trend. That of an unknown column, at -1, is 1."""
        return (
            1.0 if self.trend is None else np.where(np.less(columns, 0), np.float32(1), self.trend[columns])
        )

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """The iALS term before the trend, with a line for each row's vector, over all columns."""
        if self.weights[IALS]:
            return (np.float32(self.weights[IALS]) * vectors) @ self.embedding.columns.T
        return np.zeros((len(vectors), len(self.popular_scores)), np.float32)

    def inputs(self, history: History) -> list[Input]:
        """The weighted input of each term that is a sum over the history, in the same order for any."""
        weights, inputs = self.weights.tolist(), []
        if weights[EASE]:
            inputs.append(Input(self.neighbours, history.others, weights[EASE] * history.strengths))
        if not any(weights[SEQUENCE:]):
            return inputs
        log = history.ordered
        if self.sequence and weights[SEQUENCE]:
            used = log.steps <= log.steps[-MOST_RECENT:].max(initial=0)
            amounts = weights[SEQUENCE] * log.recent(self.sequence.memory.item())
            inputs.append(Input(self.sequence.links, log.columns[used], amounts[used]))
        if self.repeats and any(weights[RECENT:]):
            frequent = log.frequent(self.repeats.half_life.item()) * self._appeal[log.columns]
            inputs.append(
                Input(
                    None, log.columns, weights[RECENT] * log.recent(OWN_MEMORY) + weights[FREQUENT] * frequent
                )
            )
        return inputs

    @cached_property
    def _appeal(self) -> np.ndarray:
        """What many rows choose is likelier to be chosen again, by about the fourth root of its share."""
        return (self.popularity.columns / (self.popularity.columns.max() or 1)) ** 0.25

    def scores(self, vectors: np.ndarray, histories: Sequence[History]) -> np.ndarray:
        """Every column's relevance, with a line for each row's vector and history."""
        scores = self.products(vectors)
        for line, history in zip(scores, histories, strict=True):
            for _, columns, amounts in map(Input.spread, self.inputs(history)):
                np.add.at(line, columns, amounts.astype(np.float32, copy=False))
        if self.trend is not None:
            scores *= self.trend
        scores += self.popular_scores
        return scores

    def reasons(
        self, side: int, history: History, others: np.ndarray, attribute_only: np.ndarray = NO_HISTORY.others
    ) -> np.ndarray:
        """What each of an id's entries (a line) adds to its relevance for each of `others`."""
        contributions = self.embedding.contributions(side, history, attribute_only)
        shares = self.weights[IALS] * contributions @ self.embedding.side(1 - side)[others].T
        if side:
            return shares
        for own in self.inputs(history):
            givers, columns, amounts = own.spread()
            used = np.isin(columns, others)
            places = _indices(history.others, own.columns[givers[used]]), _indices(others, columns[used])
            np.add.at(shares, places, amounts[used])
        return shares * self.trend_of(others)


def _indices(distinct: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(distinct)
    return order[np.searchsorted(distinct, wanted, sorter=order)]
