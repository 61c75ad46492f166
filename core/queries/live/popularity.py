"""A ranker's popularity and trend, with the entries that were gained and lost since it was trained."""

from dataclasses import replace

import numpy as np

from core.queries.live.changes import Changes, exist
from core.ranker import STEADYING, Popularity, Ranker, Recency, fading

# The present is this quantile of the changes' times, so that a few wrong ones do not age all the rest.
PRESENT = 0.99


def recounted(live: Ranker, trained: Ranker, changes: Changes, counts: list[np.ndarray]) -> Ranker:
    """`counts` are each side's entries in the ranker's revision, with zeros for the new positions."""
    signal, before = trained.signal, (trained.popularity.rows, trained.popularity.columns)
    lost, gained = (exist(each) & signal.is_hit(signal.strength(each)) for each in (changes.old, changes.new))
    sides = []
    for side, (own, count) in enumerate(zip(before, counts, strict=True)):
        positions, size = changes.positions(side), len(count)
        shares, losses = np.pad(own, (0, size - len(own))), np.bincount(positions[lost], minlength=size)
        if side and trained.recency:
            # The age of a lost hit is not kept, so it takes an even share.
            shares = _aged(
                shares * (1 - losses / np.maximum(count, 1)), changes.take(gained), trained.recency
            )
        else:
            shares = shares + (np.bincount(positions[gained], minlength=size) - losses) / len(
                before[1 - side]
            )
        sides.append(np.maximum(shares, 0).astype(np.float32))
    return replace(live, popularity=Popularity(*sides), trend=_trend(trained, changes, counts[1]))


def _trend(ranker: Ranker, changes: Changes, counts: np.ndarray) -> np.ndarray | None:
    """As it was trained, but by counts in place of strengths, and with the popular list's half-life."""
    if ranker.trend is None:
        return None
    trend = np.pad(ranker.trend, (0, len(counts) - len(ranker.trend)), constant_values=1)
    if ranker.recency is None:
        return trend
    gained, rows = changes.take(exist(changes.new)), len(ranker.popularity.rows)
    before = trend * (counts + STEADYING) - STEADYING
    recent = before + rows * (_aged(before.clip(0) / rows, gained, ranker.recency) - before.clip(0) / rows)
    plain = counts + np.bincount(gained.positions(1), minlength=len(counts))
    return ((recent + STEADYING) / (plain + STEADYING)).astype(np.float32)


def _aged(shares: np.ndarray, gained: Changes, recency: Recency) -> np.ndarray:
    """Each column's share once time has moved on to the new entries. The total stays as it was.

    Old entries fade no faster than new ones take their place, or the first after a long lull would be all.
    """
    if not len(gained.keys):
        return shares
    present = max(float(np.quantile(gained.times, PRESENT, method="lower")), recency.as_of)
    worth = recency.unit * fading(gained.times, present, recency.half_life)
    total, new = shares.sum() or worth.sum(), np.bincount(gained.positions(1), worth, len(shares))
    kept = max(2 ** ((recency.as_of - present) / recency.half_life), 1 - worth.sum() / total)
    shares = kept * shares + new
    return shares * (total / shares.sum())
