"""The kernel for many lists against the scores of one."""

import numpy as np
import pytest

from core.queries.batch_lists import BatchRecommender, grouped
from core.queries.ranking import top_positions
from core.ranker import Embedding, History, ItemWeights, Popularity, Ranker

ROWS, COLUMNS = 30, 40


@pytest.mark.parametrize("weights", [(1, 2, 1), (0, 1, 0.5), (1, 0, 1), (0, 0, 1)])
@pytest.mark.parametrize("n", [1, 7, 100])
def test_lists_are_those_of_the_scores_with_ties_to_the_lower_position(weights, n, monkeypatch):
    monkeypatch.setattr("core.queries.batch_lists.CELLS_AT_A_TIME", 1)
    random = np.random.default_rng(0)

    def whole(*shape):
        """Small whole numbers, which add up exactly and often tie."""
        return random.integers(0, 3, shape).astype("f4")

    linked = np.arange(1, COLUMNS, 2, dtype="i4")
    neighbours = ItemWeights(
        linked, random.integers(0, len(linked), (len(linked), 5), "u2"), whole(len(linked), 5)
    )
    embedding = Embedding(whole(ROWS, 2), whole(COLUMNS, 2), None, None)
    popularity = Popularity(whole(ROWS), whole(COLUMNS))
    ranker = Ranker(None, popularity, embedding, neighbours, np.array(weights, float), trend=whole(COLUMNS))
    rows = np.arange(-1, ROWS)
    histories = [History(random.permutation(COLUMNS)[:k], whole(k)) for k in range(len(rows))]
    history = grouped(histories)
    columns, scores = BatchRecommender(ranker, n, np.array([3])).best(rows, history, history)
    for k, line in enumerate(ranker.scores(ranker.vectors(0, rows), histories)):
        line[[3, *histories[k].others]] = -np.inf
        best = top_positions(line, n)
        assert columns[k].tolist() == best.tolist() + [-1] * (min(n, COLUMNS) - len(best))
        np.testing.assert_array_equal(scores[k, : len(best)], line[best])
