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
from core.data.layout import aligned_zeros
from core.entries import Entries
from core.history import NO_HISTORY, History
from core.ids import SHARDS
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.implicit import Implicit, ials_sweep
from core.kernels.lists import add_lines, find_best
from core.kernels.vector import LANES, line_type
from core.model import Model
from core.queries.cold_start import NO_IDS, attribute_only
from core.queries.known import EntryIndex, KnownShards
from core.queries.live.overlay import Overlay
from core.queries.ranking import Selection, recommend
from core.queries.scorers import FactorScorer, Query
from core.ranker import IALS, Embedding, ItemWeights, Ranker

# How many scores are held in memory at a time.
CELLS_AT_A_TIME = 2_000_000
# How many list items a thread makes at a time.
BATCH = 20_000
# After this many steps, a folded vector is within about a hundredth of the exact one.
FOLDING_STEPS = 6
# Each row's position, with an index that holds its known entries.
Rows = list[tuple[int, EntryIndex | None]]


class BatchRecommender:
    """Gives the lists of `recommend` with a `RankerScorer`, for many rows in a few calls to kernels."""

    def __init__(self, ranker: Ranker, n: int, excluded: np.ndarray = NO_HISTORY.others) -> None:
        count = len(ranker.popularity.columns)
        self.ranker, self.n, self.batch = ranker, min(n, count), max(8, CELLS_AT_A_TIME // count)
        self.common = ranker.popular_scores.astype(np.float32)
        self.common[excluded] = -np.inf

    def personal_scores(self, rows: np.ndarray, histories: Sequence[History]) -> Iterator[np.ndarray]:
        """Yield the scores without the popular list's, a batch of rows at a time.

        A row at -1 is folded in from its history.
        """
        ranker, vectors = self.ranker, self.ranker.vectors(0, rows)
        if ranker.weights[IALS] and len(unknown := np.flatnonzero(rows < 0)):
            vectors[unknown] = _folded(ranker.embedding, grouped([histories[k][:2] for k in unknown]))
        terms = []
        for inputs in zip(*map(ranker.inputs, histories), strict=True):
            links, given = (
                inputs[0].links or _identity(len(self.common)),
                grouped([own[1:] for own in inputs]),
            )
            found, lines = links.lines(given.others)
            given = Grouped(np.searchsorted(found, given.starts), lines.astype(np.int32), given.values[found])
            # A read-only array would be another type to compile for.
            arrays = [np.require(array, requirements="W") for array in vars(links).values()]
            terms.append((given, Grouped(*arrays[1:]), arrays[0]))
        for first in range(0, len(rows), self.batch):
            scores = ranker.products(vectors[first : first + self.batch])
            for given, *links in terms:
                add_lines(scores, given._replace(starts=given.starts[first:]), *links)
            if ranker.trend is not None:
                scores *= ranker.trend
            yield scores

    def best(
        self, rows: np.ndarray, histories: Sequence[History], seen: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's best columns that it has not `seen`, and their scores. A short list is padded with -1.

        Ties go to the lower position.
        """
        scores = np.full((len(rows), self.n), -np.inf, np.float32)
        places, skipped = np.full(scores.shape, -1, np.int32), grouped([(own, own[:0]) for own in seen])
        for k, personal in enumerate(self.personal_scores(rows, histories)):
            some = slice(k * self.batch, (k + 1) * self.batch)
            own = skipped._replace(starts=skipped.starts[some.start :])
            find_best(personal, self.common, own, scores[some], places[some])
        order = np.lexsort((places, -scores))
        return np.take_along_axis(places, order, 1), np.take_along_axis(scores, order, 1)


def _identity(count: int) -> ItemWeights:
    columns = np.arange(count, dtype=np.int32)
    return ItemWeights(columns, np.arange(count + 1), columns, np.ones(count, np.float32))


def _folded(embedding: Embedding, histories: Grouped) -> np.ndarray:
    """Fold many rows in by conjugate gradients, which is far quicker than an exact solve for each."""
    (confidence, constant, per_entry), size = embedding.loss[0], embedding.columns.shape[1]
    (starts, others, strengths), count = histories, len(histories.starts) - 1
    used, places = np.unique(others, return_inverse=True)
    eigenvalues, axes = np.linalg.eigh(embedding.gram(0))
    width = -(-size // LANES) * LANES
    vectors, columns, (gram, exposure) = (aligned_zeros(lines, width) for lines in (count, len(used) + 1, 2))
    columns[:-1, :size], gram[:size] = embedding.columns[used] @ axes.astype(np.float32), eigenvalues.clip(0)
    exposure[:] = (np.bincount(places, minlength=len(columns)) / max(len(places), 1)) @ columns**2
    strengths = strengths.clip(0) * embedding.discounts[others]
    mass = np.diff(np.append(0, np.cumsum(strengths, dtype=np.float64))[starts])
    shared = Implicit(
        columns, gram, exposure, np.ones(len(columns), np.float32), FOLDING_STEPS, line_type(columns.shape[1])
    )
    entries = Grouped(starts, np.pad(places.astype(np.int32), (0, AHEAD)), strengths)
    ials_sweep(entries, vectors, constant + per_entry * mass, np.full(count, confidence, np.float32), shared)
    return vectors[:, :size] @ axes.T.astype(np.float32)


def grouped(lines: Sequence[tuple[np.ndarray, ...]]) -> Grouped:
    """Pairs of positions and their values, one after another, as kernels take them."""
    others, values = zip(NO_HISTORY[:2], *lines, strict=True)
    starts = np.cumsum(list(map(len, others)))
    return Grouped(starts, np.concatenate(others, dtype=np.int32), np.concatenate(values, dtype=np.float32))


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
        make = partial(_by_relevance, model, BatchRecommender(model.ranker, wanted.n, wanted.excluded))
    each = iter(rows)
    batches = iter(lambda: list(islice(each, max(1, BATCH // wanted.n))), [])
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        yield from map_ahead(pool, make, batches, threads)


def _by_relevance(model: Model, recommender: BatchRecommender, rows: Rows) -> Entries:
    ranker, owners = recommender.ranker, np.array([row for row, _ in rows])
    histories = [known.history(row, ranker) if known else NO_HISTORY for row, known in rows]
    seen = [own.others for own in histories]
    if model.symmetric:
        selves = model.columns.ids.find_hashes(model.rows.ids.hashes[owners])
        seen = [np.append(own, k) if k >= 0 else own for own, k in zip(seen, selves, strict=True)]
    columns, scores = recommender.best(owners, histories, seen)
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
