"""Rankings, against a full sort of every prediction."""

import tracemalloc

import numpy as np
import pytest

from core.ids import Ids
from core.likelihood import Likelihood
from core.matrix import Matrix
from core.model import Model, Side
from core.queries.known import index_known
from core.queries.ranking import Selection, inverse_norms, recommend, similar, top_positions
from core.queries.scorers import FactorScorer, Query


def random_model(rows, columns, per_column=False):
    draw = np.random.default_rng(0)

    def side(count):
        ones = np.ones(count + 1, np.float32)
        factors, biases = draw.normal(size=(count, 4)).astype("f4"), draw.normal(size=count).astype("f4")
        prior = np.array([[0] * 5, [0.1] * 5, [0.1] * 5], np.float32)
        ids = Ids.of([str(k) for k in range(count)])[0]
        return Side(ids, factors, biases, draw.integers(1, 9, count, np.int32), ones, ones, prior)

    mean, spread = draw.uniform(1, 9, (2, columns + 1 if per_column else 1))
    return Model(side(rows), side(columns), Likelihood(mean, spread, mean - 1, mean + 1))


@pytest.mark.parametrize("size", [1, 7, 5000, 70_001])
@pytest.mark.parametrize("distinct", [1, 3, 10**9])
@pytest.mark.parametrize("excluded", [0, 0.5, 0.9999, 1])
def test_the_top_is_the_start_of_a_stable_sort_without_what_is_excluded(size, distinct, excluded):
    draw = np.random.default_rng(size)
    scores = draw.integers(distinct, size=size).astype(np.float32)
    scores[draw.random(size) < excluded] = -np.inf
    order = np.argsort(-scores, kind="stable")
    for n in (1, 10, 30):
        assert top_positions(scores, n).tolist() == order[scores[order] > -np.inf][:n].tolist()


@pytest.mark.parametrize("per_column", [False, True])
@pytest.mark.parametrize("axis", ["row", "column"])
@pytest.mark.parametrize("lowest", [False, True])
@pytest.mark.parametrize("candidates", [None, np.array([-1, 30, 30, *range(20)])])
def test_recommendations_follow_the_unclipped_values(per_column, axis, lowest, candidates):
    model = random_model(40, 40, per_column)
    folded = Query.from_entries(axis, np.array([1, 2, -1]), np.array([3.0, 9, 5]))
    selection = Selection(8, np.array([3, -1, 4]), candidates, min_entries=3)
    for query in (Query(axis, 5), Query(axis), folded):
        scorer = FactorScorer(model, query)
        values = scorer.estimates(np.arange(40), clip=False)
        allowed = [
            k
            for k in np.argsort(values if lowest else -values)
            if k not in (3, 4) and scorer.other.counts[k] >= 3 and (candidates is None or k in candidates)
        ]
        assert recommend(scorer, selection, lowest)[0].tolist() == allowed[:8]


def test_similar_gives_the_largest_cosines_and_never_the_id_itself():
    model = random_model(50, 2)
    side = model.rows
    side.factors[7] = 0
    unit = side.factors / np.maximum(np.linalg.norm(side.factors, axis=1, keepdims=True), 1e-30)
    best, cosines = similar(FactorScorer(model, Query("row", 3)), inverse_norms(side.factors), Selection(99))
    assert best.tolist() == np.argsort(-unit @ unit[3])[1:].tolist()
    assert cosines == pytest.approx(unit[best] @ unit[3], abs=1e-6)


def test_recommending_on_a_large_square_model_takes_the_memory_of_one_row():
    model = random_model(100_000, 100_000)
    tracemalloc.start()
    try:
        best, _ = recommend(FactorScorer(model, Query("row", 5)), Selection(10, np.arange(500)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(best) == 10 and peak < 3 * 4 * 100_000


@pytest.mark.parametrize("axis", ["row", "column"])
def test_known_entries_are_the_same_a_shard_at_a_time(axis):
    model = random_model(40, 40)
    triples = [(row, column, row - column) for row in range(45) for column in range(row % 5, 45, 3)]
    matrix = Matrix.from_triples(*zip(*triples, strict=True))
    ids, seen = model.rows.ids, set()
    for shard in range(16):
        known = index_known(matrix, model, axis, [shard])
        for position in range(*ids.shard_starts[shard : shard + 2]):
            others, values = known.of(position)
            for other, value in zip(ids.texts(others), values, strict=True):
                pair = int(ids.texts([position])[0]), int(other)
                seen.add((*(pair if axis == "row" else pair[::-1]), value))
    assert seen == {triple for triple in triples if max(triple[:2]) < 40}
