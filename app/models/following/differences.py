"""The entries that turn one revision into another. The segments that both begin with are hardly read."""

from collections.abc import Iterator

import numpy as np

from app.matrices.revisions.blocks import Timed, joined, selected
from app.matrices.revisions.layers import Layers, combine
from app.matrices.revisions.stored import StoredMatrix
from core.entries import Entries, contains, pair_keys, take
from core.ids import SHARDS
from core.queries.live.changes import Incoming


def differences(old: StoredMatrix, revision_id: int, whole: bool = False) -> Iterator[Incoming]:
    """A shard of rows at a time. With `whole`, the entries that are in both too."""
    segments = StoredMatrix.open(old.database, revision_id, old.segments).segments
    pairs = zip(old.segments, segments, strict=False)
    shared = 0 if whole else next((k for k, (a, b) in enumerate(pairs) if a is not b), len(old.segments))
    shared = min(shared, len(segments))
    if not (tails := [*old.segments[shared:], *segments[shared:]]):
        return
    rows, columns = combine([each.rows for each in tails]), combine([each.columns for each in tails])
    beneath, before, after = (
        Layers(own, rows, columns, keep_removals=True)
        for own in (segments[:shared], old.segments[shared:], segments[shared:])
    )
    for i in range(SHARDS):
        blocks = [part for j in range(SHARDS) for part in _block(beneath, before, after, i, j, whole)]
        if blocks:
            yield Incoming(rows.ids, columns.ids, *joined(blocks))


def _block(beneath: Layers, before: Layers, after: Layers, i: int, j: int, whole: bool) -> Iterator[Timed]:
    if not before.segments:
        yield after.timed_block(i, j)
        return
    was = dropped = before.block(i, j)
    if after.segments:
        now = after.timed_block(i, j)
        yield now if whole else selected(now, _values_at(was, now) != now.values)
        dropped = take(was, ~contains(_keys(now), _keys(was)))
    if len(dropped.values):
        # These go back to what the shared segments have for them, which may be nothing.
        uncovered = beneath.block(i, j) if beneath.segments else take(was, slice(0))
        yield Timed.of(dropped._replace(values=_values_at(uncovered, dropped)), None)


def _keys(entries: Entries | Timed) -> np.ndarray:
    return pair_keys(entries.rows, entries.columns)


def _values_at(entries: Entries, pairs: Entries | Timed) -> np.ndarray:
    """NaN for a pair that is not among the entries."""
    keys, wanted = _keys(entries), _keys(pairs)
    values, found = np.full(len(wanted), np.nan, np.float32), contains(keys, wanted)
    values[found] = entries.values[np.searchsorted(keys, wanted[found])]
    return values
