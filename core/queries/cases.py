"""The cases that judge a finished ranker on a matrix, whose ids it may not know."""

from collections.abc import Iterator

import numpy as np

from core.entries import Source, concatenate, take
from core.ids import SHARDS
from core.model import Model
from core.queries.known import KnownShards
from core.queries.list_quality import Case, case_limit, make_cases, translated


def served_cases(model: Model, source: Source, known: KnownShards, all_liked: bool = False) -> Iterator[Case]:
    """A case for each of the source's first rows that has a liked entry which is not `known`.

    The model may lack some of the source's ids, whose positions are then -1.
    """
    ranker, left = model.ranker, case_limit(len(model.columns.ids))
    assert ranker is not None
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
                history = index.history(case.row, ranker.signal)
                case = Case(
                    case.row, history, history.others, case.wanted[~np.isin(case.wanted, history.others)]
                )
            if len(case.wanted):
                left -= 1
                yield case
