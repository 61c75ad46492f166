"""Events that may be older than the entry which their pair has. The newer stays, as it does in the matrix.

An overlay keeps no times for the entries that its version was trained on. So for the few events that are
both out of order and about a pair that it may have, the database is asked what the pair's entry is.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from app.matrices import store
from app.matrices.events.log import Event, find_head, read_events
from app.matrices.revisions.lookup import Lookup
from app.matrices.revisions.stored import StoredMatrix
from core.entries import NO_TIME
from core.ids import SHARD_SHIFT, Ids
from core.queries.live.overlay import Overlay

Pair = tuple[str, str]


def settled(
    events: Sequence[Event], newest_time: int, overlay: Overlay, trained: StoredMatrix
) -> list[Event]:
    """The events, then the true entry of each pair in doubt. No entry before them is past `newest_time`."""
    times = np.array([event[3] for event in events])
    is_late = times < np.maximum.accumulate(np.append(newest_time, times))[:-1]
    if not (late := list({events[k][:2] for k in np.flatnonzero(is_late).tolist()})):
        return list(events)
    counts, may_have = Counter(event[:2] for event in events), overlay.may_have(*zip(*late, strict=True))
    doubted = [pair for pair, has in zip(late, may_have, strict=True) if has or counts[pair] > 1]
    return [*events, *_entries_now(doubted, trained)] if doubted else list(events)


def _entries_now(pairs: list[Pair], trained: StoredMatrix) -> list[Event]:
    """From the matrix's newest revision and its log. A pair that has been removed has a value of NaN."""
    with trained.database.read() as connection:
        head = find_head(connection, trained.revision.matrix_id or 0)
        if head is None:
            return []
        newest = store.find_revision(connection, trained.revision.name or "")
        logged = read_events(connection, head, newest.events_through)
    assert logged is not None, "the log keeps what no revision has"
    entries = _stored_entries(pairs, StoredMatrix.open(trained.database, newest.id, trained.segments))
    for row, column, value, time in logged.entries:
        if (row, column) in entries and time >= entries[row, column][1]:
            entries[row, column] = value, time
    return [(*pair, *entry) for pair, entry in entries.items()]


def _stored_entries(pairs: list[Pair], matrix: StoredMatrix) -> dict[Pair, tuple[float, int]]:
    texts = list(zip(*pairs, strict=True))
    row_ids, column_ids = (Ids.of(list(set(own)))[0] for own in texts)
    rows, columns = row_ids.lookup(texts[0]), column_ids.lookup(texts[1])
    # A lookup wants its pairs grouped by block.
    order = np.lexsort((column_ids.hashes[columns] >> SHARD_SHIFT, row_ids.hashes[rows] >> SHARD_SHIFT))
    found = Lookup(matrix.segments, row_ids, column_ids).entries(rows[order], columns[order])
    times = np.where(np.isnan(found.values), NO_TIME, found.times)
    entries = zip(found.values.tolist(), times.tolist(), strict=True)
    return dict(zip((pairs[k] for k in order.tolist()), entries, strict=True))
