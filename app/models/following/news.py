"""How far a matrix has come since some point in its history."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, select

from app.matrices import store
from app.matrices.events.log import find_head
from app.matrices.tables import revisions


class Mark(NamedTuple):
    """A point in a matrix's history: a revision's number, the last event, and that revision's entries."""

    matrix_id: int
    revision: int
    through: int
    entries: int


def mark_of(connection: Connection, version: Row[Any] | None) -> Mark | None:
    """None if there is no version, or it has no matrix."""
    if version is None or version.revision_id is None:
        return None
    own = store.revision_by_id(connection, version.revision_id)
    return None if own.matrix_id is None else Mark(own.matrix_id, own.number, own.events_through, own.entries)


def news_since(connection: Connection, mark: Mark) -> tuple[int, Mark]:
    """How many entries have changed, and the present. What a dropped revision overwrote is not counted."""
    head = find_head(connection, mark.matrix_id)
    assert head is not None
    columns = (revisions.c[name] for name in ("number", "entries", "events", "report"))
    later = select(*columns).where(revisions.c.matrix_id == head.id, revisions.c.number > mark.revision)
    found = connection.execute(later.order_by(revisions.c.number)).all()
    entries = found[-1].entries if found else mark.entries
    count = head.logged - mark.through + sum(_changed(each) for each in found if not each.events)
    if head.last_change > mark.revision:
        count = max(count, abs(entries - mark.entries))
    return count, Mark(head.id, head.revision, head.logged, entries)


def _changed(revision: Row[Any]) -> int:
    report = revision.report
    if "removed" in report:
        return int(report["removed"]["entries"])
    return int(report["added"] + report["overwritten"] if "added" in report else revision.entries)
