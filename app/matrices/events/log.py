"""A matrix's log. Its events are numbered from 1, with no gap, in the order of their commits.

Numbers are drawn under the lock on the matrix's row, so whoever sees an event sees all before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import orjson
import xxhash
from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from app.errors import Problem
from app.matrices.tables import events, matrices
from app.signals import Signal
from app.storage.database import Database, now, timeline

RUN_EVENTS = 10_000
# Folded events stay so long, which spares a reader that keeps up from comparing revisions.
LINGER_SECONDS = 30
DAMAGED = "The matrix's log of events is damaged. Restore it from a backup."

# Row, column, value (1 for an interaction), and milliseconds since 1970.
Event = tuple[str, str, float, int]

_INSERT = insert(events).values(created_at=now())
_ADVANCE = update(matrices).where(matrices.c.id == bindparam("matrix")).values(logged=bindparam("through"))


@dataclass(frozen=True)
class Events:
    """Those of one matrix that are numbered from `after` + 1."""

    matrix_id: int
    after: int
    entries: Sequence[Event]
    timeline: str

    @property
    def through(self) -> int:
        return self.after + len(self.entries)


class Head(NamedTuple):
    """How far a matrix has come. The numbers are columns of `matrices`, and hold within `timeline`."""

    id: int
    revision: int
    last_change: int
    logged: int
    folded: int
    timeline: str


HEADS = select(*(timeline() if name == "timeline" else matrices.c[name] for name in Head._fields))
IS_BEHIND = matrices.c.logged > matrices.c.folded
# Sent in the writer's thread, after a commit and before its requests are answered.
events_logged: Signal[[Events]] = Signal()


def find_head(connection: Connection, matrix_id: int) -> Head | None:
    row = connection.execute(HEADS.where(matrices.c.id == matrix_id)).first()
    return None if row is None else Head(*row)


def read_events(connection: Connection, head: Head, after: int, most: int | None = None) -> Events | None:
    """The events after number `after`, or None if the first of them is left only in revisions.

    `head` is from the same snapshot. A run is never cut, so fewer than `most` may not be all.
    """
    last = head.logged if most is None else min(head.logged, after + max(most, RUN_EVENTS))
    if last <= after:
        return Events(head.id, after, [], head.timeline)
    wanted = (events.c.matrix_id == head.id) & (events.c.through > after) & (events.c.through <= last)
    query = (
        select(events.c.through, events.c.checksum, events.c.data).where(wanted).order_by(events.c.through)
    )
    runs = connection.execute(query.execution_options(binary_rows=True)).all()
    entries = [event for run in runs for event in _decode(run.data, run.checksum)]
    if not runs or (seen := len(entries) - (runs[-1].through - after)) < 0:
        return None
    return Events(head.id, after, entries[seen:], head.timeline)


def count_pending(connection: Connection) -> int:
    """The events of all matrices that are in no revision."""
    return int(connection.scalar(select(func.sum(matrices.c.logged - matrices.c.folded))) or 0)


def write_events(connection: Connection, new: Events) -> None:
    """The caller has locked the matrix's row, and `new.after` is its `logged`."""
    runs = []
    for start in range(0, len(new.entries), RUN_EVENTS):
        run = new.entries[start : start + RUN_EVENTS]
        data, through = orjson.dumps(run), new.after + start + len(run)
        checksum = xxhash.xxh3_64_hexdigest(data)
        runs.append({"matrix_id": new.matrix_id, "through": through, "checksum": checksum, "data": data})
    connection.execute(_INSERT, runs)
    connection.execute(_ADVANCE, {"matrix": new.matrix_id, "through": new.through})


def trim(database: Database, linger_seconds: float = LINGER_SECONDS) -> None:
    """Drop the old events that revisions hold, always from the start of a log."""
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


def put_off_folding(connection: Connection, name: str, seconds: float, if_due: bool = False) -> bool:
    """Keep all replicas from folding unasked for so long. False if they were kept from it already."""
    lapsing = matrices.c.fold_after <= now() + (0 if if_due else seconds)
    change = update(matrices).where(matrices.c.name == name, lapsing).values(fold_after=now() + seconds)
    return bool(connection.execute(change).rowcount)


def _decode(data: bytes, checksum: str) -> list[Event]:
    if xxhash.xxh3_64_hexdigest(data) != checksum:
        raise Problem(500, "corrupt_data", DAMAGED)
    return list(map(tuple, orjson.loads(data)))
