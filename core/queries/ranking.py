"""Recommendations and nearest neighbours. Each takes memory in proportion to one row."""

from dataclasses import dataclass, field, replace

import numpy as np

from core.model import Model, Side
from core.queries.chooser import Chooser
from core.queries.guesses import NO_IDS, attribute_only, relevance_guesser, value_guesser
from core.queries.subject import Subject
from core.queries.top import top_positions
from core.ranker import History, Ranker


@dataclass(frozen=True)
class Selection:
    """Which ids may be in an answer. Positions of -1, for unknown ids, are passed over."""

    n: int
    excluded: np.ndarray = field(default_factory=NO_IDS.copy)
    candidates: np.ndarray | None = None
    min_entries: int = 0
    # The best so many are skipped.
    offset: int = 0
    # Whether each id's attributes are the ones asked for.
    allowed: np.ndarray | None = None
    # Positions that come after all the others, whatever their scores.
    last: np.ndarray = field(default_factory=NO_IDS.copy)

    def among(self) -> np.ndarray | None:
        return None if self.candidates is None else np.unique(self.candidates[self.candidates >= 0])

    def best(self, scores: np.ndarray, among: np.ndarray | None, side: Side) -> np.ndarray:
        """Indices into `scores`, which is overwritten."""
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
        depth, postponed = self.offset + self.n, scores[last]
        scores[last] = -np.inf
        best = top_positions(scores, depth)
        if len(best) < depth and len(last):
            best = np.append(best, last[top_positions(postponed, depth - len(best))])
        scores[last] = postponed
        return best[self.offset :]


def recommend(subject: Subject, selection: Selection, lowest: bool = False) -> np.ndarray:
    """Positions on the other side, best first. Ties keep the working order, which follows the ids' hashes."""
    among = selection.among()
    scores = subject.ranking_scores(among)
    if lowest:
        np.negative(scores, out=scores)
    best = selection.best(scores, among, subject.other)
    return best if among is None else among[best]


def most_relevant(chooser: Chooser, selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """Positions on the other side, best first, and their scores."""
    among = selection.among()
    scores = chooser.ranking_scores(among)
    best = selection.best(scores, among, chooser.other)
    return best if among is None else among[best], scores[best]


def inverse_norms(factors: np.ndarray) -> np.ndarray:
    """1 / ‖factors‖ for each id, and 0 for a zero vector, which is then similar to nothing."""
    norms = np.sqrt(np.einsum("ij,ij->i", factors, factors))
    return np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)


def cosine_weights(model: Model, side: int, ranker: Ranker | None) -> np.ndarray:
    """`inverse_norms`, times how near a guess is to the truth. Guesses are smooth, so all look alike."""
    own = model.columns if side else model.rows
    weights = inverse_norms(own.factors if ranker is None else ranker.embedding.side(side))
    if weights[guessed := attribute_only(own)].any():
        guesser = relevance_guesser(model, side) if ranker else value_guesser(model, side)
        weights[guessed] *= max(guesser.ridge.cosine, 0)
    return weights


def similar(
    side: Side, factors: np.ndarray, inverse: np.ndarray, position: int, selection: Selection
) -> tuple[np.ndarray, np.ndarray]:
    """The other ids nearest to one by the cosine of their factors, and those cosines."""
    among = selection.among()
    chosen = slice(None) if among is None else among
    cosines = factors[chosen] @ (factors[position] * inverse[position])
    cosines *= inverse[chosen]
    cosines[position if among is None else among == position] = -np.inf
    best = selection.best(cosines, among, side)
    return best if among is None else among[best], np.clip(cosines[best], -1, 1)


def drawn_in(
    side: Side, ranker: Ranker, position: int, selection: Selection
) -> tuple[np.ndarray, np.ndarray]:
    """For a ranker without factors: the best other columns for a row that has just this one."""
    history = History(np.array([position]), np.ones(1, np.float32))
    chooser = Chooser(ranker, 0, side, -1, history, True, lambda _: history, NO_IDS)
    return most_relevant(chooser, replace(selection, excluded=np.append(selection.excluded, position)))
