"""Every row's list, a few rows at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from core.entries import Entries
from core.ids import STRIPES
from core.model import Model
from core.objectives.relevance import NO_HISTORY
from core.queries.guesses import attribute_only
from core.queries.known import Known, KnownStripes
from core.queries.list_quality import Case, scored
from core.queries.ranking import Selection, recommend
from core.queries.subject import Subject
from core.queries.top import top_positions

# Lines that are held at a time.
BATCH = 100_000
Lists = Iterator[tuple[np.ndarray, np.ndarray]]


def all_lists(model: Model, known: KnownStripes, n: int, by_relevance: bool) -> Iterator[Entries]:
    """Rows, columns and scores. A row's lines are together, best first, without what it has already."""
    starts, step = model.rows.ids.stripe_starts, max(1, BATCH // n)
    lists = _by_relevance if by_relevance else partial(_by_value, last=attribute_only(model.columns))
    for stripe in range(STRIPES):
        index = known(stripe)
        for first in range(starts[stripe], starts[stripe + 1], step):
            rows = range(first, min(first + step, starts[stripe + 1]))
            columns, scores = zip(*lists(model, index, rows, n), strict=True)
            yield Entries(
                np.repeat(rows, list(map(len, columns))), np.concatenate(columns), np.concatenate(scores)
            )


def _by_relevance(model: Model, known: Known | None, rows: range, n: int) -> Lists:
    assert model.ranker is not None
    histories = [known.history(row, model.ranker.signal) if known else NO_HISTORY for row in rows]
    cases = [Case(row, own, own.others, NO_HISTORY.others) for row, own in zip(rows, histories, strict=True)]
    for scores in scored(model.ranker, cases):
        best = top_positions(scores, n)
        yield best, scores[best]


def _by_value(model: Model, known: Known | None, rows: range, n: int, last: np.ndarray) -> Lists:
    for row in rows:
        subject = Subject(model, "row", row)
        best = recommend(subject, Selection(n, known.of(row)[0] if known else NO_HISTORY.others, last=last))
        yield best, subject.values(best)
