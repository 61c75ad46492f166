"""A ranker's popularity, with the hits that were gained and lost since it was trained."""

import numpy as np

from core.objectives.relevance import Popularity, Ranker
from core.queries.live.changes import Changes, exist


def recounted(ranker: Ranker, changes: Changes, counts: list[np.ndarray]) -> Popularity:
    """`counts` are each side's entries in the ranker's revision, with zeros for the new positions."""
    signal, trained = ranker.signal, (ranker.popularity.rows, ranker.popularity.columns)
    lost, gained = (exist(each) & signal.is_hit(signal.strength(each)) for each in (changes.old, changes.new))
    sides = []
    for side, (own, count) in enumerate(zip(trained, counts, strict=True)):
        positions, size = changes.positions(side), len(count)
        shares, unit = np.append(own, np.zeros(size - len(own))), 1 / len(trained[1 - side])
        losses = np.bincount(positions[lost], minlength=size)
        if side and ranker.recency:
            # The age of a lost hit is not kept, so it takes an even share.
            shares *= 1 - losses / np.maximum(count, 1)
            shares += np.bincount(positions[gained], ranker.recency.worth(changes.times[gained]), size)
        else:
            shares += unit * (np.bincount(positions[gained], minlength=size) - losses)
        sides.append(np.maximum(shares, 0).astype(np.float32))
    return Popularity(*sides)
