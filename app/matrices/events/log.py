"""A matrix's event log. Its events are numbered from 1, with no gap, in the order of their commits.

Numbers are given out under the lock on the matrix's row, so whoever sees an event sees all before it. In the
names of database columns and settings, "fold" means to compact events into a revision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import orjson
import xxhash
from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from app.background import Signal
from app.errors import Problem
from app.matrices.tables import events, matrices
from app.storage.database import Database, now, timeline

RUN_EVENTS = 10_000
# Compacted events stay in the log for this long, so a reader that keeps up need not compare revisions.
LINGER_SECONDS = 30
DAMAGED = "The matrix's log of events is damaged. Restore it from a backup."

# Row, column, value (1 for an interaction), milliseconds since 1970, and action (empty for none).
Event = tuple[str, str, float, int, str]

_INSERT = insert(events).values(created_at=now())
_ADVANCE = update(matrices).where(matrices.c.id == bindparam("matrix")).values(logged=bindparam("through"))


@dataclass(frozen=True)
class Events:
    """Consecutive events of one matrix. The first has the number `after` + 1."""

    matrix_id: int
    after: int
    entries: Sequence[Event]
    timeline: str

    @property
    def through(self) -> int:
        return self.after + len(self.entries)


class LogState(NamedTuple):
    """How far a matrix's revisions and log have come. The numbers are columns of the table `matrices`.

    They can be compared only within one `timeline`, since a failover or a restore gives them out again.
    """

    id: int
    revision: int
    last_change: int
    logged: int
    folded: int
    timeline: str


LOG_STATES = select(*(timeline() if name == "timeline" else matrices.c[name] for name in LogState._fields))
IS_BEHIND = matrices.c.logged > matrices.c.folded
# Sent in the writer's thread, after a commit and before its requests are answered.
events_logged: Signal[[Events]] = Signal()


def find_log_state(connection: Connection, matrix_id: int) -> LogState | None:
    row = connection.execute(LOG_STATES.where(matrices.c.id == matrix_id)).first()
    return None if row is None else LogState(*row)


def read_events(
    connection: Connection, state: LogState, after: int, most: int | None = None
) -> Events | None:
    """Return the events after number `after`, or None if the first of them has been trimmed from the log.

    `state` must come from the same snapshot. Stored runs are read whole, so there may be more events to read
    even if fewer than `most` are returned.
    """
    last = state.logged if most is None else min(state.logged, after + max(most, RUN_EVENTS))
    if last <= after:
        return Events(state.id, after, [], state.timeline)
    wanted = (events.c.matrix_id == state.id) & (events.c.through > after) & (events.c.through <= last)
    query = (
        select(events.c.through, events.c.checksum, events.c.data).where(wanted).order_by(events.c.through)
    )
    runs = connection.execute(query.execution_options(binary_rows=True)).all()
    entries = [event for run in runs for event in _decode(run.data, run.checksum)]
    if not runs or (seen := len(entries) - (runs[-1].through - after)) < 0:
        return None
    return Events(state.id, after, entries[seen:], state.timeline)


def count_pending(connection: Connection) -> int:
    """Count the events, of all matrices, that are in no revision yet."""
    return int(connection.scalar(select(func.sum(matrices.c.logged - matrices.c.folded))) or 0)


def write_events(connection: Connection, new: Events) -> None:
    """Append events to the log. The caller has locked the matrix's row, whose `logged` equals `new.after`."""
    runs = []
    for start in range(0, len(new.entries), RUN_EVENTS):
        run = new.entries[start : start + RUN_EVENTS]
        data, through = orjson.dumps(run), new.after + start + len(run)
        checksum = xxhash.xxh3_64_hexdigest(data)
        runs.append({"matrix_id": new.matrix_id, "through": through, "checksum": checksum, "data": data})
    connection.execute(_INSERT, runs)
    connection.execute(_ADVANCE, {"matrix": new.matrix_id, "through": new.through})


def trim(database: Database, linger_seconds: float = LINGER_SECONDS) -> None:
    """Delete old events that have been compacted, always from the start of a log."""
    stale = (events.c.through <= matrices.c.folded) & (events.c.created_at <= now() - linger_seconds)
    own = select(events.c.through).where(events.c.matrix_id == matrices.c.id, stale)
    last = own.order_by(events.c.through.desc()).limit(1).scalar_subquery()
    with database.read() as connection:
        ends = connection.execute(select(matrices.c.id, last).where(matrices.c.folded > 0)).all()
    for matrix_id, end in ends:
        if end is not None:
            with database.write() as connection:
                connection.execute(
                    delete(events).where(events.c.matrix_id == matrix_id, events.c.through <= end)
                )


def postpone_compaction(connection: Connection, name: str, seconds: float, if_due: bool = False) -> bool:
    """Put off periodic compaction on all replicas. Returns False if it was already put off.

    With `if_due`, any postponement that is still running counts. Otherwise only a longer one does.
    """
    lapsing = matrices.c.fold_after <= now() + (0 if if_due else seconds)
    change = update(matrices).where(matrices.c.name == name, lapsing).values(fold_after=now() + seconds)
    return bool(connection.execute(change).rowcount)


def _decode(data: bytes, checksum: str) -> list[Event]:
    if xxhash.xxh3_64_hexdigest(data) != checksum:
        raise Problem(500, "corrupt_data", DAMAGED)
    # An earlier release logged no actions.
    events = orjson.loads(data)
    return [(row, column, value, time, "".join(action)) for row, column, value, time, *action in events]
