"""The kernel for many lists against the scores of one."""

import numpy as np
import pytest

from core.history import History, Log
from core.queries.batch_lists import BatchRecommender
from core.queries.ranking import top_positions
from core.ranker import Embedding, ItemWeights, NextItems, Popularity, Ranker, Repeats, term_weights

ROWS, COLUMNS = 30, 40


@pytest.mark.parametrize("weights", [(1, 2, 1), (0, 1, 0.5), (1, 0, 1), (0, 0, 1), (1, 1, 1, 2, 4, 0)])
@pytest.mark.parametrize("n", [1, 7, 100])
def test_lists_are_those_of_the_scores_with_ties_to_the_lower_position(weights, n, monkeypatch):
    monkeypatch.setattr("core.queries.batch_lists.CELLS_AT_A_TIME", 1)
    random = np.random.default_rng(0)

    def whole(*shape):
        """Small whole numbers, which add up exactly and often tie."""
        return random.integers(0, 3, shape).astype("f4")

    linked = np.arange(1, COLUMNS, 2, dtype="i4")
    starts = np.cumsum([0, *random.integers(0, 9, len(linked))])
    neighbours, follows = (
        ItemWeights(linked, starts, random.integers(0, len(linked), starts[-1], "i4"), whole(starts[-1]))
        for _ in range(2)
    )
    order = {"sequence": NextItems(follows, np.ones(1)), "repeats": Repeats(None, np.ones(1))}
    embedding = Embedding(whole(ROWS, 2), whole(COLUMNS, 2), None, None)
    popularity = Popularity(whole(ROWS), whole(COLUMNS))
    ranker = Ranker(
        None, popularity, embedding, neighbours, term_weights(weights), trend=whole(COLUMNS), **order
    )
    rows, histories = np.arange(ROWS), []
    for size in rows:
        columns, strengths = random.permutation(COLUMNS)[:size], whole(size)
        histories.append(
            History(columns, strengths, Log(columns, strengths, *np.zeros((2, size)), whole(size)))
        )
    seen = [own.others[::2] for own in histories]
    columns, scores = BatchRecommender(ranker, n, np.array([3])).best(rows, histories, seen)
    for k, line in enumerate(ranker.scores(ranker.vectors(0, rows), histories)):
        line[[3, *seen[k]]] = -np.inf
        best = top_positions(line, n)
        assert columns[k].tolist() == best.tolist() + [-1] * (min(n, COLUMNS) - len(best))
        np.testing.assert_array_equal(scores[k, : len(best)], line[best])
