"""Cases that measure a ranker as it is served: each held-out choice is predicted from all that came before.

What a row chooses at one time is one case, since the items of a basket have no order.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from core.changes import Changes
from core.entries import concatenate, take
from core.history import NO_HISTORY
from core.ids import SHARDS
from core.model import Model
from core.observations import duplicates_rule, observations, runs
from core.queries.list_quality import Case, case_limit, with_histories
from core.split import Splitter

# The most cases from one row, and the most observations in the histories of one row's and of all rows' cases.
MOST_OF_A_ROW, ROW_OBSERVATIONS, MOST_OBSERVATIONS = 50, 50_000, 1_500_000
# Marks the observations that lists should hold. It also gets the part of each.
IsWanted = Callable[[Changes, np.ndarray], np.ndarray]


class NextCases(NamedTuple):
    """The cases for lists of new columns, and those for lists with repeats."""

    new: list[Case]
    with_repeats: list[Case]
    # How many of the wanted columns the rows had before.
    repeats: int = 0


def next_cases(model: Model, splitter: Splitter, is_wanted: IsWanted, most: int) -> NextCases:
    """Build the cases of a time split's first rows, in the positions of a model that has a ranker."""
    source, found, size = splitter.source, list[tuple[Case, np.ndarray]](), 0
    assert model.ranker is not None
    rows = model.rows.ids.find_hashes(source.rows.hashes)
    columns = model.columns.ids.find_hashes(source.columns.hashes).astype(np.int32)
    most = min(most, case_limit(len(source.columns)))
    for row, before, wanted in _baskets(splitter, is_wanted):
        observed = before._replace(columns=columns[before.columns])
        observed = take(observed, observed.columns >= 0)
        own = -1 if len(observed.rows) else int(rows[row])
        new = np.sort(columns[wanted[~np.isin(wanted, before.columns, kind="sort")]])
        found.append((Case(own, NO_HISTORY, NO_HISTORY.others, np.sort(columns[wanted]), observed), new))
        if (size := size + len(before.rows)) >= MOST_OBSERVATIONS or len(found) == most:
            break
    cases = with_histories([case for case, _ in found], model.ranker.signal, duplicates_rule(source))
    each = [(case, new) for case, (_, new) in zip(cases, found, strict=True)]
    return NextCases(
        [case._replace(seen=case.history.others, wanted=new) for case, new in each if len(new)],
        [case._replace(seen=case.history.rejected) for case in cases],
        sum(len(case.wanted) - len(new) for case, new in each),
    )


def _baskets(splitter: Splitter, is_wanted: IsWanted) -> Iterator[tuple[int, Changes, np.ndarray]]:
    """Yield a row, its observations before a basket, and the basket's wanted columns."""
    for shard in range(SHARDS):
        every = concatenate([observations(splitter.source, shard, j) for j in range(SHARDS)])
        parts = splitter.parts(every)
        # A cut may fall within one time, and what is before it is then history for what is after.
        order = np.lexsort((parts, every.times, every.rows))
        every, parts, wanted = take(every, order), parts[order], is_wanted(every, parts)[order]
        firsts, sizes = runs(every.rows, every.times, parts)
        baskets = np.flatnonzero(np.logical_or.reduceat(wanted, firsts))
        for first, count in zip(*runs(every.rows[firsts[baskets]]), strict=True):
            row, own = every.rows[firsts[baskets[first]]], baskets[first : first + count]
            start = every.rows.searchsorted(row)
            most = np.clip(ROW_OBSERVATIONS // (firsts[own[-1]] - start + 1), 1, MOST_OF_A_ROW)
            for basket in own[:: -(-count // most)]:
                span = slice(firsts[basket], firsts[basket] + sizes[basket])
                yield (
                    int(row),
                    take(every, slice(start, span.start)),
                    np.unique(every.columns[span][wanted[span]]),
                )
