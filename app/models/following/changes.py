"""Reading the changes that an overlay must apply, from revisions and from events that came late."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from app.matrices import store
from app.matrices.events.log import Event, find_log_state, read_events
from app.matrices.revisions.layers import Layers, combine
from app.matrices.revisions.stored import Lookup, StoredMatrix
from core.changes import Changes, collapse, has_value
from core.entries import NO_TIME, Entries, concatenate, contains, take, values_at
from core.ids import SHARD_SHIFT, SHARDS, Ids
from core.observations import keys_of, removals
from core.queries.live.overlay import Overlay

Pair = tuple[str, str]


def changes_between(
    old: StoredMatrix, revision_id: int, whole: bool = False, observations: bool = False
) -> Iterator[tuple[tuple[Ids, Ids], Changes]]:
    """Yield the changes that turn `old` into another revision, with their ids, one shard of rows at a time.

    With `whole`, entries that are the same in both are included. Otherwise the segments that both revisions
    start with are hardly read. With `observations`, the changes are to those and not to the entries.
    """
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
    if observations:
        read = partial(_observed_changes, Layers(segments, rows, columns), before, after)
    else:
        read = partial(_block_changes, beneath, before, after, whole=whole)
    for i in range(SHARDS):
        blocks = [part for j in range(SHARDS) for part in read(i, j)]
        if blocks:
            yield (rows.ids, columns.ids), concatenate(blocks)


def _block_changes(
    beneath: Layers, before: Layers, after: Layers, i: int, j: int, whole: bool
) -> Iterator[Changes]:
    """Yield one block's changes. `beneath` has the shared segments, and the others each revision's own."""
    if not before.segments:
        yield after.timed_block(i, j)
        return
    was = dropped = before.block(i, j)
    if after.segments:
        now = after.timed_block(i, j)
        yield now if whole else take(now, _values_at(was, now) != now.values)
        dropped = take(was, ~contains(keys_of(now), keys_of(was)))
    if len(dropped.values):
        # These go back to what the shared segments have for them, which may be nothing.
        uncovered = beneath.block(i, j) if beneath.segments else take(was, slice(0))
        yield Changes.of(dropped._replace(values=_values_at(uncovered, dropped)))


def _observed_changes(every: Layers, before: Layers, after: Layers, i: int, j: int) -> Iterator[Changes]:
    """Yield what `after` adds or, if it does not only add, the whole history of each pair that may differ."""
    if not before.segments:
        yield after.changes(i, j)
    elif len((touched := concatenate([own.block(i, j) for own in (before, after) if own.segments])).values):
        now = every.observations(i, j)
        yield concatenate([removals(touched), take(now, contains(np.sort(keys_of(touched)), keys_of(now)))])


def _values_at(entries: Entries, pairs: Entries | Changes) -> np.ndarray:
    return values_at(keys_of(entries), entries.values, keys_of(pairs))


def with_mirrors(events: Sequence[Event]) -> list[Event]:
    """The log of a symmetric matrix has each event once, and its revisions have both directions."""
    return [own for event in events for own in {event, (event[1], event[0], *event[2:])}]


def with_corrections(
    events: Sequence[Event], newest_time: int, overlay: Overlay, trained: StoredMatrix
) -> list[Event]:
    """Return the events, followed by the true entry of each pair for which an event may have come late.

    In a matrix the entry with the latest time stays, but an overlay keeps no times for trained entries. So
    the database is asked about the few events that are both out of order and about a pair that may have an
    entry. `newest_time` is the latest time of any entry before these events.
    """
    times = np.array([event[3] for event in events])
    is_late = times < np.maximum.accumulate(np.append(newest_time, times))[:-1]
    if not (late := list({events[k][:2] for k in np.flatnonzero(is_late).tolist()})):
        return list(events)
    counts, may_have = Counter(event[:2] for event in events), overlay.may_have(*zip(*late, strict=True))
    in_doubt = [pair for pair, has in zip(late, may_have, strict=True) if has or counts[pair] > 1]
    return [*events, *_entries_now(in_doubt, trained)] if in_doubt else list(events)


def _entries_now(pairs: list[Pair], trained: StoredMatrix) -> list[Event]:
    """Return the pairs' entries according to the newest revision and the log. A removed pair has NaN."""
    with trained.database.read() as connection:
        state = find_log_state(connection, trained.revision.matrix_id or 0)
        if state is None:
            return []
        newest = store.find_revision(connection, trained.revision.name or "")
        logged = read_events(connection, state, newest.events_through)
    assert logged is not None, "the log keeps what no revision has"
    wanted = set(pairs)
    # The pairs go first, as placeholders, so that they and the log's events share their positions.
    asked = [(*pair, np.nan, NO_TIME, "") for pair in pairs]
    events = with_mirrors(logged.entries) if newest.symmetric else logged.entries
    ids, changes = Changes.from_events(asked + [event for event in events if event[:2] in wanted])
    rows, columns = changes.rows[: len(pairs)], changes.columns[: len(pairs)]
    # A lookup needs its pairs grouped by block.
    order = np.lexsort((ids[1].hashes[columns] >> SHARD_SHIFT, ids[0].hashes[rows] >> SHARD_SHIFT))
    segments = StoredMatrix.open(trained.database, newest.id, trained.segments).segments
    stored = Lookup(segments, *ids).entries(rows[order], columns[order])
    stored.times[~has_value(stored.values)] = NO_TIME
    now = collapse([stored, take(changes, slice(len(pairs), None))], "latest")
    texts = ids[0].texts(now.rows), ids[1].texts(now.columns)
    return [(*event, "") for event in zip(*texts, now.values.tolist(), now.times.tolist(), strict=True)]
