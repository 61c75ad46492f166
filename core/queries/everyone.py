"""Every row's list, a few rows at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core.entries import Entries
from core.ids import STRIPES
from core.model import Model
from core.objectives.relevance import NO_HISTORY
from core.queries.guesses import attribute_only
from core.queries.known import Known, KnownStripes
from core.queries.list_quality import Case, scored
from core.queries.live.overlay import Overlay
from core.queries.ranking import Selection, recommend
from core.queries.subject import Subject
from core.queries.top import top_positions

# Lines that are held at a time.
BATCH = 100_000
Lists = Iterator[tuple[np.ndarray, np.ndarray]]
# Each row, with an index that covers it.
Rows = list[tuple[int, Known | None]]


def all_lists(model: Model, known: KnownStripes, n: int, by_relevance: bool) -> Iterator[Entries]:
    """Rows, columns and scores. A row's lines are together, best first, without what it has already."""
    starts, selection = model.rows.ids.stripe_starts, _selection(model, n, by_relevance)
    for stripe in range(STRIPES):
        index = known(stripe)
        for rows in _batches(np.arange(starts[stripe], starts[stripe + 1]), n):
            yield _lists(model, [(row, index) for row in rows], selection, by_relevance)


def overlaid_lists(overlay: Overlay, n: int, by_relevance: bool) -> Iterator[Entries]:
    """The same, for the ids and the entries that the matrix has now."""
    for side in (0, 1):
        (overlay.ready_ranker if by_relevance else overlay.ready)(side)
    model, (absent_rows, absent_columns) = overlay.model, (ids.absent for ids in overlay.ids)
    selection = replace(_selection(model, n, by_relevance), excluded=np.flatnonzero(absent_columns))
    for rows in _batches(np.flatnonzero(~absent_rows), n):
        yield _lists(model, [(row, overlay.known(0, row)) for row in rows], selection, by_relevance)


def _selection(model: Model, n: int, by_relevance: bool) -> Selection:
    return Selection(n) if by_relevance else Selection(n, last=attribute_only(model.columns))


def _batches(rows: np.ndarray, n: int) -> Iterator[list[int]]:
    step = max(1, BATCH // n)
    return (rows[first : first + step].tolist() for first in range(0, len(rows), step))


def _lists(model: Model, rows: Rows, selection: Selection, by_relevance: bool) -> Entries:
    columns, scores = zip(
        *(_by_relevance if by_relevance else _by_value)(model, rows, selection), strict=True
    )
    owners = np.repeat([row for row, _ in rows], list(map(len, columns)))
    return Entries(owners, np.concatenate(columns), np.concatenate(scores))


def _by_relevance(model: Model, rows: Rows, selection: Selection) -> Lists:
    assert model.ranker is not None
    histories = {row: known.history(row, model.ranker.signal) if known else NO_HISTORY for row, known in rows}
    cases = [Case(row, own, own.others, NO_HISTORY.others) for row, own in histories.items()]
    for scores in scored(model.ranker, cases):
        scores[selection.excluded] = -np.inf
        best = top_positions(scores, selection.n)
        yield best, scores[best]


def _by_value(model: Model, rows: Rows, selection: Selection) -> Lists:
    for row, known in rows:
        subject, had = Subject(model, "row", row), known.of(row)[0] if known else NO_HISTORY.others
        best = recommend(subject, replace(selection, excluded=np.append(selection.excluded, had)))
        yield best, subject.values(best)
