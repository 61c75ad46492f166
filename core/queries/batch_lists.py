"""Lists for many rows at once, for downloads and for measuring a ranker.

This module loads a numba kernel, so the serving process never imports it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from core.data.ahead import map_ahead
from core.entries import Entries
from core.ids import SHARDS
from core.kernels.arguments import Grouped
from core.kernels.lists import Links, find_best
from core.model import Model
from core.queries.cold_start import NO_IDS, attribute_only
from core.queries.known import EntryIndex, KnownShards
from core.queries.live.overlay import Overlay
from core.queries.ranking import Selection, recommend
from core.queries.scorers import FactorScorer, Query
from core.ranker import NO_HISTORY, History, Ranker

# How many scores are held in memory at a time.
CELLS_AT_A_TIME = 2_000_000
# How many list items a thread makes at a time.
BATCH = 20_000
# Each row's position, with an index that holds its known entries.
Rows = list[tuple[int, EntryIndex | None]]


class BatchRecommender:
    """Gives the lists of `recommend` with a `RankerScorer`, for many trained rows in one call to a kernel."""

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
        """Each row's best columns that it has not `seen`, and their scores. A short list is padded with -1.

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
    """The histories one after another, as kernels take them."""
    starts = np.cumsum([0, *(len(own.others) for own in histories)])
    others, strengths = zip(NO_HISTORY, *histories, strict=True)
    return Grouped(
        starts, np.concatenate(others, dtype=np.int32), np.concatenate(strengths, dtype=np.float32)
    )


def all_lists(
    model: Model, known: KnownShards, n: int, by_relevance: bool, threads: int = 1
) -> Iterator[Entries]:
    """Every row's top n as (row, column, score), grouped by row, best first, without its known columns."""
    starts = model.rows.ids.shard_starts
    indexes = ((known(shard), range(starts[shard], starts[shard + 1])) for shard in range(SHARDS))
    rows = ((row, index) for index, own in indexes for row in own)
    return _lists(model, rows, Selection(n), by_relevance, threads)


def overlaid_lists(overlay: Overlay, n: int, by_relevance: bool, threads: int = 1) -> Iterator[Entries]:
    """As `all_lists`, for a model that follows its matrix: with the ids and entries that it has now."""
    for side in (0, 1):
        (overlay.ready_ranker if by_relevance else overlay.ready)(side)
    absent_rows, absent_columns = (ids.absent for ids in overlay.ids)
    rows = ((row, overlay.known(0, row)) for row in np.flatnonzero(~absent_rows).tolist())
    return _lists(overlay.model, rows, Selection(n, np.flatnonzero(absent_columns)), by_relevance, threads)


def _lists(
    model: Model,
    rows: Iterable[tuple[int, EntryIndex | None]],
    wanted: Selection,
    by_relevance: bool,
    threads: int,
) -> Iterator[Entries]:
    make: Callable[[Rows], Entries] = partial(_by_value, model, wanted)
    if by_relevance and model.ranker:
        make = partial(_by_relevance, BatchRecommender(model.ranker, wanted.n, wanted.excluded))
    each = iter(rows)
    batches = iter(lambda: list(islice(each, max(1, BATCH // wanted.n))), [])
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        yield from map_ahead(pool, make, batches, threads)


def _by_relevance(recommender: BatchRecommender, rows: Rows) -> Entries:
    signal, owners = recommender.ranker.signal, np.array([row for row, _ in rows])
    history = grouped([known.history(row, signal) if known else NO_HISTORY for row, known in rows])
    columns, scores = recommender.best(owners, history, history)
    found = columns >= 0
    return Entries(owners.repeat(found.sum(axis=1)), columns[found], scores[found])


def _by_value(model: Model, wanted: Selection, rows: Rows) -> Entries:
    wanted, columns, values = wanted._replace(last=attribute_only(model.columns)), [], []
    for row, known in rows:
        scorer = FactorScorer(model, Query("row", row))
        best, _ = recommend(scorer, wanted.without(known.of(row)[0] if known else NO_IDS))
        columns.append(best)
        values.append(scorer.estimates(best))
    owners = np.repeat([row for row, _ in rows], list(map(len, columns)))
    return Entries(owners, np.concatenate(columns), np.concatenate(values))
