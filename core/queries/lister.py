"""Lists for many rows, with a kernel. The serving process, which has none, makes one at a time."""

from collections.abc import Sequence

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.lists import Links, find_best
from core.ranker import NO_HISTORY, History, Ranker

# Scores that are held at a time.
CELLS_AT_A_TIME = 2_000_000


class Lister:
    def __init__(self, ranker: Ranker, n: int, excluded: np.ndarray = NO_HISTORY.others) -> None:
        count, neighbours = len(ranker.popularity.columns), ranker.neighbours
        self.ranker, self.n, self.batch = ranker, min(n, count), rows_at_a_time(ranker)
        self.common = ranker.popular_scores.astype(np.float32)
        self.common[excluded] = -np.inf
        linked = neighbours.columns if ranker.weights[1] else neighbours.columns[:0]
        lines = np.full(count, -1, np.int32)
        lines[linked] = np.arange(len(linked))
        targets = linked.take(neighbours.targets[: len(linked)]).astype(np.int32)
        weights = neighbours.weights[: len(linked)] * (ranker.weights[1] * ranker.trend_of(targets))
        self.links = Links(lines, targets, weights.astype(np.float32))

    def best(self, rows: np.ndarray, history: Grouped, seen: Grouped) -> tuple[np.ndarray, np.ndarray]:
        """A line of columns for each row, best first, and their scores. A short list ends with -1.

        Ties go to the lower position. The values of `history` are strengths.
        """
        scores = np.full((len(rows), self.n), -np.inf, np.float32)
        places = np.full(scores.shape, -1, np.int32)
        for first in range(0, len(rows), self.batch):
            some = slice(first, first + self.batch)
            products = self.ranker.products(self.ranker.vectors(0, rows[some]))
            entries = (own._replace(starts=own.starts[first:]) for own in (history, seen))
            find_best(products, self.common, self.links, *entries, scores[some], places[some])
        order = np.lexsort((places, -scores))
        return np.take_along_axis(places, order, 1), np.take_along_axis(scores, order, 1)


def rows_at_a_time(ranker: Ranker) -> int:
    return max(8, CELLS_AT_A_TIME // len(ranker.popularity.columns))


def grouped(histories: Sequence[History]) -> Grouped:
    starts = np.cumsum([0, *(len(own.others) for own in histories)])
    others, strengths = zip(NO_HISTORY, *histories, strict=True)
    return Grouped(
        starts, np.concatenate(others, dtype=np.int32), np.concatenate(strengths, dtype=np.float32)
    )
