"""The top n ids for one query: recommendations, and nearest neighbours.

Each takes memory in proportion to the number of ids on one side.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from core.model import Side
from core.queries.cold_start import NO_IDS, attribute_only
from core.queries.scorers import Scorer


class Cap(NamedTuple):
    """A list holds at most `most` ids that have one level. Id `owners[k]`, ascending, has `levels[k]`."""

    most: int
    owners: np.ndarray
    levels: np.ndarray

    def levels_of(self, position: int) -> list[int]:
        first, end = self.owners.searchsorted(np.array([position, position + 1], self.owners.dtype))
        return list(set(self.levels[first:end].tolist()))


class Selection(NamedTuple):
    """Which ids may be in an answer. Positions of -1, for unknown ids, are ignored."""

    n: int
    excluded: np.ndarray = NO_IDS
    candidates: np.ndarray | None = None
    # Ids that were trained on fewer entries are left out.
    min_entries: int = 0
    # How many of the best to skip, for paging.
    offset: int = 0
    # A mask over the side's ids, such as those that match a `where`.
    allowed: np.ndarray | None = None
    # Positions that come after all the others, whatever their scores.
    last: np.ndarray = NO_IDS
    caps: tuple[Cap, ...] = ()

    def among(self) -> np.ndarray | None:
        """The distinct positions that need a score, or None for all."""

        return None if self.candidates is None else np.unique(self.candidates[self.candidates >= 0])

    def without(self, positions: np.ndarray) -> "Selection":
        return self._replace(excluded=np.append(self.excluded, positions))

    def best(self, scores: np.ndarray, among: np.ndarray | None, side: Side) -> tuple[np.ndarray, np.ndarray]:
        """The chosen positions, best first, and their scores. `scores` is for `among`, and is overwritten."""
        if among is None:
            scores[self.excluded[self.excluded >= 0]] = -np.inf
        else:
            scores[np.isin(among, self.excluded)] = -np.inf
        if self.min_entries:
            counts = side.counts if among is None else side.counts[among]
            np.copyto(scores, -np.inf, where=counts < self.min_entries)
        if self.allowed is not None:
            np.copyto(scores, -np.inf, where=~(self.allowed if among is None else self.allowed[among]))
        last = self.last if among is None else np.flatnonzero(np.isin(among, self.last))
        depth = self.offset + self.n
        best = self._within_caps(scores.copy(), among, last) if self.caps else _top(scores, depth, last)
        best = best[self.offset :]
        return best if among is None else among[best], scores[best]

    def _within_caps(self, scores: np.ndarray, among: np.ndarray | None, last: np.ndarray) -> np.ndarray:
        """Go down the list, and pass over each id that has a level which is full. `scores` is overwritten."""
        best, counts, depth = list[int](), [Counter[int]() for _ in self.caps], self.offset + self.n
        while len(best) < depth and len(some := _top(scores, 4 * depth, last)):
            for place, position in zip(
                some.tolist(), (some if among is None else among[some]).tolist(), strict=True
            ):
                each = [
                    (cap, own, cap.levels_of(position)) for cap, own in zip(self.caps, counts, strict=True)
                ]
                if len(best) < depth and all(own[k] < cap.most for cap, own, levels in each for k in levels):
                    best.append(place)
                    for _, own, levels in each:
                        own.update(levels)
            scores[some] = -np.inf
            for cap, own in zip(self.caps, counts, strict=True) if len(best) < depth else ():
                barred = cap.owners[np.isin(cap.levels, [k for k in own if own[k] == cap.most])]
                scores[barred if among is None else np.isin(among, barred)] = -np.inf
        return np.array(best, np.int64)


def _top(scores: np.ndarray, depth: int, last: np.ndarray) -> np.ndarray:
    """As `top_positions`, but those in `last` come after all the others."""
    postponed = scores[last]
    scores[last] = -np.inf
    best = top_positions(scores, depth)
    if len(best) < depth and len(last):
        best = np.append(best, last[top_positions(postponed, depth - len(best))])
    scores[last] = postponed
    return best


def recommend(scorer: Scorer, selection: Selection, lowest: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The best positions on the other side, and their scores. Ties go to the lower position.

    With `lowest`, the lowest scores are the best, and they are returned negated.
    """
    among = selection.among()
    scores, position = scorer.scores(among), scorer.query.position
    if scorer.model.symmetric and position >= 0:
        selection = selection.without(scorer.other.ids.find_hashes(scorer.own.ids.hashes[[position]]))
    if lowest:
        np.negative(scores, out=scores)
    return selection.best(scores, among, scorer.other)


def similar(scorer: Scorer, weights: np.ndarray, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """The other ids of the query's own side that are nearest to it, and their cosines.

    `weights` are the scorer's `cosine_weights`, which are the same for every query on that side.
    """
    vectors, position, among = scorer.vectors(), scorer.query.position, selection.among()
    chosen = slice(None) if among is None else among
    cosines = vectors[chosen] @ (vectors[position] * weights[position])
    cosines *= weights[chosen]
    cosines[position if among is None else among == position] = -np.inf
    best, cosines = selection.best(cosines, among, scorer.own)
    return best, np.clip(cosines, -1, 1)


def inverse_norms(factors: np.ndarray) -> np.ndarray:
    """1 / ‖factors‖ for each id, and 0 for a zero vector, which is then similar to nothing."""
    norms = np.sqrt(np.einsum("ij,ij->i", factors, factors))
    return np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)


def cosine_weights(scorer: Scorer) -> np.ndarray:
    """What to multiply each id's vector by, so that a dot product is a cosine.

    Vectors that were predicted from attributes resemble each other more than the true ones would, so they are
    scaled down by the regression's mean cosine with the truth.
    """
    weights = inverse_norms(scorer.vectors())
    if weights[predicted := attribute_only(scorer.own)].any():
        weights[predicted] *= max(scorer.fit_regression().ridge.cosine, 0)
    return weights


# Scores per block: long enough for a vector maximum, short enough to leave few candidates.
BLOCK = 512


def top_positions(scores: np.ndarray, n: int) -> np.ndarray:
    """Positions of the n highest scores, best first. Ties go to the lower position; -inf is never chosen.

    The n-th highest block maximum is a floor for the n-th highest score, so one pass finds the few
    blocks that can hold a winner and only those are looked at again.
    """
    if len(scores) > 4 * n * BLOCK:
        starts = np.arange(0, len(scores), BLOCK)
        maxima = np.maximum.reduceat(scores, starts)
        chosen = np.sort(starts[_highest(maxima, n)])
        positions = (chosen[:, None] + np.arange(BLOCK)).ravel()
        positions = positions[positions < len(scores)]
        return positions[_highest(scores[positions], n)]
    return _highest(scores, n)


def _highest(scores: np.ndarray, n: int) -> np.ndarray:
    floor = np.partition(scores, -n)[-n] if len(scores) > n else -np.inf
    above = np.flatnonzero(scores > floor)
    if floor > -np.inf:
        above = np.concatenate([above, np.flatnonzero(scores == floor)[: n - len(above)]])
    return above[np.argsort(-scores[above], kind="stable")]
