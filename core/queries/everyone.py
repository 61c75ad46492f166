"""Every row's list, a few rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from core.data.ahead import map_ahead
from core.entries import Entries
from core.ids import SHARDS
from core.model import Model
from core.queries.guesses import NO_IDS, attribute_only
from core.queries.known import Known, KnownShards
from core.queries.lister import Lister, grouped
from core.queries.live.overlay import Overlay
from core.queries.ranking import Selection, recommend
from core.queries.subject import Subject
from core.ranker import NO_HISTORY

# Lines that a thread makes at a time.
BATCH = 20_000
# Each row, with an index that covers it.
Rows = list[tuple[int, Known | None]]


def all_lists(
    model: Model, known: KnownShards, n: int, by_relevance: bool, threads: int = 1
) -> Iterator[Entries]:
    """Rows, columns and scores. A row's lines are together, best first, without what it has already."""
    starts = model.rows.ids.shard_starts
    indexes = ((known(shard), range(starts[shard], starts[shard + 1])) for shard in range(SHARDS))
    rows = ((row, index) for index, own in indexes for row in own)
    return _lists(model, rows, Selection(n), by_relevance, threads)


def overlaid_lists(overlay: Overlay, n: int, by_relevance: bool, threads: int = 1) -> Iterator[Entries]:
    """The same, for the ids and the entries that the matrix has now."""
    for side in (0, 1):
        (overlay.ready_ranker if by_relevance else overlay.ready)(side)
    absent_rows, absent_columns = (ids.absent for ids in overlay.ids)
    rows = ((row, overlay.known(0, row)) for row in np.flatnonzero(~absent_rows).tolist())
    return _lists(overlay.model, rows, Selection(n, np.flatnonzero(absent_columns)), by_relevance, threads)


def _lists(
    model: Model,
    rows: Iterable[tuple[int, Known | None]],
    wanted: Selection,
    by_relevance: bool,
    threads: int,
) -> Iterator[Entries]:
    make: Callable[[Rows], Entries] = partial(_by_value, model, wanted)
    if by_relevance and model.ranker:
        make = partial(_by_relevance, Lister(model.ranker, wanted.n, wanted.excluded))
    each = iter(rows)
    batches = iter(lambda: list(islice(each, max(1, BATCH // wanted.n))), [])
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        yield from map_ahead(pool, make, batches, threads)


def _by_relevance(lister: Lister, rows: Rows) -> Entries:
    signal, owners = lister.ranker.signal, np.array([row for row, _ in rows])
    history = grouped([known.history(row, signal) if known else NO_HISTORY for row, known in rows])
    columns, scores = lister.best(owners, history, history)
    found = columns >= 0
    return Entries(owners.repeat(found.sum(axis=1)), columns[found], scores[found])


def _by_value(model: Model, wanted: Selection, rows: Rows) -> Entries:
    last, columns, values = attribute_only(model.columns), [], []
    for row, known in rows:
        subject, had = Subject(model, "row", row), known.of(row)[0] if known else NO_IDS
        columns.append(recommend(subject, Selection(wanted.n, np.append(wanted.excluded, had), last=last)))
        values.append(subject.values(columns[-1]))
    owners = np.repeat([row for row, _ in rows], list(map(len, columns)))
    return Entries(owners, np.concatenate(columns), np.concatenate(values))
