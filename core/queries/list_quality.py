"""Measuring a ranker's lists by NDCG, recall and coverage. Every column that a row lacks is ranked."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise, starmap
from typing import NamedTuple

import numpy as np

from core.actions import weighted
from core.changes import NO_CHANGES, Block, Changes
from core.entries import Entries, Source, concatenate, contains, take
from core.history import History, Log
from core.ids import SHARDS
from core.metrics import LIST_METRICS, Lists
from core.model import Model
from core.observations import Duplicates, keys_of
from core.queries.batch_lists import BatchRecommender
from core.queries.known import KnownShards
from core.ranker import Ranker, StrengthCurve

# Lists are measured on at most this many rows, and on fewer where they would take more scores than this.
MOST_ROWS, MOST_CELLS, FEWEST_ROWS = 20_000, 500_000_000, 500
# A thread lists for this many cases at a time.
AT_A_TIME = 1000


class Case(NamedTuple):
    """A row whose list should hold the `wanted` columns (ascending), and skips the `seen` ones.

    A row at -1 is folded in from its history.
    """

    row: int
    history: History
    seen: np.ndarray
    wanted: np.ndarray
    # The observations that the history was read from, if it may have to be read again with other weights.
    observed: Changes = NO_CHANGES


def case_limit(columns: int) -> int:
    """How many rows to measure. Positions follow hashes, so the first rows are a random sample."""
    return min(MOST_ROWS, max(FEWEST_ROWS, MOST_CELLS // columns))


def make_cases(wanted: Entries, history: Entries, seen: Entries, most: int) -> list[Case]:
    """A case for each of the first `most` rows in `wanted`. The values of `history` are strengths."""
    rows = np.unique(wanted.rows)[:most]
    groups = zip(rows.tolist(), *(_by_row(entries, rows) for entries in (history, seen, wanted)), strict=True)
    return [
        Case(row, History(own.columns, own.values), had.columns, hits.columns)
        for row, own, had, hits in groups
    ]


def translated(case: Case, ranker: Ranker, rows: np.ndarray, columns: np.ndarray) -> Case:
    """Convert a case from a matrix's positions and values to a ranker's. An unknown wanted column is -1."""
    others, seen = columns[case.history.others], columns[case.seen]
    history = History(others[others >= 0], ranker.signal.signed(case.history.strengths[others >= 0]))
    return Case(int(rows[case.row]), history, seen[seen >= 0], np.sort(columns[case.wanted]))


def with_observed(cases: Sequence[Case], observed: Changes) -> list[Case]:
    """Give each case its row's observations. Their rows must ascend."""
    own = _by_row(observed, np.array([case.row for case in cases], np.int64))
    return [case._replace(observed=next(own)) for case in cases]


def with_histories(cases: Sequence[Case], signal: StrengthCurve, rule: Duplicates) -> list[Case]:
    """Read each case's history from its observations, where each pair's are oldest first."""
    numbers = np.arange(len(cases) + 1, dtype=np.int32)
    every = concatenate([NO_CHANGES, *(case.observed for case in cases)])
    every = every._replace(rows=numbers[:-1].repeat([len(case.observed.rows) for case in cases]))
    every = take(every, np.argsort(keys_of(every), kind="stable"))
    pairs, (owners, log) = signal.entries(every, rule), Log.of(signal.each(every))
    strengths = signal.signed(pairs.values)
    spans = (starmap(slice, pairwise(np.searchsorted(own, numbers).tolist())) for own in (pairs.rows, owners))
    return [
        case._replace(history=History(pairs.columns[own], strengths[own], take(log, logged)))
        for case, own, logged in zip(cases, *spans, strict=True)
    ]


def _by_row(entries: Block, rows: np.ndarray) -> Iterator[Block]:
    entries = take(entries, contains(rows, entries.rows))
    entries = take(entries, np.argsort(keys_of(entries), kind="stable"))
    spans = zip(
        np.searchsorted(entries.rows, rows), np.searchsorted(entries.rows, rows, "right"), strict=True
    )
    return (take(entries, slice(*span)) for span in spans)


def scored(ranker: Ranker, cases: Sequence[Case]) -> Iterator[np.ndarray]:
    """Each case's score for every column; -inf for those that it has seen."""
    recommender = BatchRecommender(ranker, 1)
    lines = chain.from_iterable(recommender.personal_scores(*_queries(cases)))
    for case, line in zip(cases, lines, strict=True):
        line += recommender.common
        line[case.seen] = -np.inf
        yield line


def _queries(cases: Sequence[Case]) -> tuple[np.ndarray, list[History]]:
    return np.array([case.row for case in cases], np.int64), [case.history for case in cases]


def list_for(ranker: Ranker, cases: Sequence[Case], k: int, each: Callable = map) -> tuple[Lists, np.ndarray]:
    """Where each case's top k has hits, and which columns are in any list. `each` may map on threads."""
    lister = BatchRecommender(ranker, k)
    shares = [cases[first : first + AT_A_TIME] for first in range(0, len(cases) or 1, AT_A_TIME)]
    found = each(lambda own: lister.best(*_queries(own), [case.seen for case in own])[0], shares)
    best = np.concatenate(list(found))
    hits, listed = np.zeros((len(cases), k), bool), np.zeros(len(ranker.popularity.columns), bool)
    for own, case, columns in zip(hits, cases, best, strict=True):
        own[: len(columns)] = contains(case.wanted, columns) & (columns >= 0)
    listed[best[best >= 0]] = True
    return Lists(hits, np.array([len(case.wanted) for case in cases])), listed


def figures(ranker: Ranker, cases: Sequence[Case], k: int, each: Callable = map) -> dict[str, float]:
    """Each list metric at k, the coverage and the number of rows. It is empty if there are no cases."""
    if not cases:
        return {}
    lists, listed = list_for(ranker, cases, k, each)
    measured = {name: float(metric.measure(lists)) for name, metric in LIST_METRICS.items()}
    return measured | {"coverage": float(listed.mean()), "rows": len(cases)}


def served_cases(model: Model, source: Source, known: KnownShards, all_liked: bool = False) -> Iterator[Case]:
    """A case for each of the source's first rows that has a liked entry which is not `known`.

    The model may lack some of the source's ids, whose positions are then -1.
    """
    ranker, left = model.ranker, case_limit(len(model.columns.ids))
    assert ranker is not None
    source = weighted(source, ranker.signal.actions)
    places = (
        model.rows.ids.find_hashes(source.rows.hashes),
        model.columns.ids.find_hashes(source.columns.hashes),
    )
    for shard in range(SHARDS):
        if not left:
            return
        entries, index = concatenate([source.block(shard, j) for j in range(SHARDS)]), known(shard)
        liked = ranker.signal.is_hit(ranker.signal.strength(entries.values)) | all_liked
        wanted, nothing = take(entries, liked), take(entries, slice(0))
        for given in make_cases(wanted, nothing, nothing, left):
            case = translated(given, ranker, *places)
            if index is not None and case.row >= 0:
                history = index.history(case.row, ranker)
                case = Case(
                    case.row, history, history.others, case.wanted[~np.isin(case.wanted, history.others)]
                )
            if len(case.wanted):
                left -= 1
                yield case
