"""How far a matrix has come since some point in its history."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, select

from app.matrices import store
from app.matrices.events.log import find_head
from app.matrices.tables import revisions


class Mark(NamedTuple):
    """A point in a matrix's history: a revision's number, the last event, and what the revision held."""

    matrix_id: int
    revision: int
    through: int
    entries: int
    fingerprint: str


def mark_of(connection: Connection, version: Row[Any] | None) -> Mark | None:
    """None if there is no version, or it has no matrix."""
    if version is None or version.revision_id is None:
        return None
    own = store.revision_by_id(connection, version.revision_id)
    return None if own.matrix_id is None else _mark(own)


def news_since(connection: Connection, mark: Mark) -> tuple[int, Mark]:
    """How many entries have changed, and the present. What a dropped revision overwrote is not counted."""
    head = find_head(connection, mark.matrix_id)
    assert head is not None
    later = select(revisions).where(revisions.c.matrix_id == head.id, revisions.c.number > mark.revision)
    present, changed = mark, 0
    for revision in connection.execute(later.order_by(revisions.c.number)):
        present = _mark(revision)
        if present.fingerprint == mark.fingerprint:
            # Whatever came before it has been undone.
            mark, changed = present._replace(through=max(mark.through, present.through)), 0
        elif not revision.events:
            changed += _changed(revision)
    count = max(head.logged - mark.through + changed, abs(present.entries - mark.entries) if changed else 0)
    return count, present._replace(through=head.logged)


def _mark(revision: Any) -> Mark:
    held = revision.entries, revision.summary["fingerprint"]
    return Mark(revision.matrix_id, revision.number, revision.events_through, *held)


def _changed(revision: Row[Any]) -> int:
    report = revision.report
    if "removed" in report:
        return int(report["removed"]["entries"])
    return int(report["added"] + report["overwritten"] if "added" in report else revision.entries)
