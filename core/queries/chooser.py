"""The row or column that a list by relevance is for: trained, unknown, or refitted to its newest entries."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from core.model import Side
from core.ranker import TIE_BREAK, History, Ranker


@dataclass(frozen=True)
class Chooser:
    ranker: Ranker
    # 0 for a row and 1 for a column, and the side that is listed.
    side: int
    other: Side
    # -1 if the model does not know it.
    position: int
    history: History
    # The history has entries that the trained vector has not seen.
    folded: bool
    # Any id's stored entries, on the same side.
    history_of: Callable[[int], History]
    # The other side's positions that have only attributes, and whether this id is such a one.
    others_guessed: np.ndarray
    guessed: bool = False
    # Fit a vector to the history even if it is not `folded`, so that the trained one is not used.
    refit: bool = False

    def basis(self) -> str:
        if self.ranker.weights[:2].any() and (self.history.strengths.any() or self._trained.any()):
            return "fold_in" if self.folded else "attributes" if self.guessed else "ranker"
        return "popular"

    def ranking_scores(self, among: np.ndarray | None = None) -> np.ndarray:
        ranker, vector = self.ranker, self._trained
        if self.folded or self.refit:
            vector = ranker.embedding.pulls(self.side, self.history, self.others_guessed).sum(axis=0)
        scores = self._row_scores(vector) if self.side else ranker.scores(vector[None], [self.history])[0]
        return scores if among is None else scores[among]

    @property
    def _trained(self) -> np.ndarray:
        return self.ranker.vectors(self.side, np.array([-1 if self.folded else self.position]))[0]

    def _row_scores(self, vector: np.ndarray) -> np.ndarray:
        """Relevance read down a column. Its popularity is alike for all rows, so theirs breaks ties."""
        ranker = self.ranker
        weights = ranker.weights * ranker.trend_of(self.position)
        scores = ranker.embedding.rows @ (np.float32(weights[0]) * vector)
        scores += np.float32(TIE_BREAK) * ranker.popularity.rows
        for column, weight in zip(*ranker.neighbours.towards(self.position), strict=True):
            rows, strengths = self.history_of(int(column))
            scores[rows] += weights[1] * weight * strengths
        return scores
