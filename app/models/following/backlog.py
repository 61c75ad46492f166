"""Counting the entries that have changed in a matrix since some point in its history."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, select

from app.matrices import store
from app.matrices.events.log import find_log_state
from app.matrices.tables import revisions


class Watermark(NamedTuple):
    """A point in a matrix's history: a revision's number, the last event, and what the revision held."""

    matrix_id: int
    revision: int
    through: int
    entries: int
    fingerprint: str


def trained_at(connection: Connection, version: Row[Any] | None) -> Watermark | None:
    """Return the point at which a version was trained, or None if there is no version or it has no matrix."""
    if version is None or version.revision_id is None:
        return None
    own = store.revision_by_id(connection, version.revision_id)
    return None if own.matrix_id is None else _watermark(own)


def changes_since(connection: Connection, mark: Watermark) -> tuple[int, Watermark]:
    """Return how many entries have changed since `mark`, and the matrix's current watermark.

    Entries that a since-dropped revision overwrote are not counted.
    """
    state = find_log_state(connection, mark.matrix_id)
    assert state is not None
    later = select(revisions).where(revisions.c.matrix_id == state.id, revisions.c.number > mark.revision)
    present, changed = mark, 0
    for revision in connection.execute(later.order_by(revisions.c.number)):
        present = _watermark(revision)
        if present.fingerprint == mark.fingerprint:
            # Whatever came before it has been undone.
            mark, changed = present._replace(through=max(mark.through, present.through)), 0
        elif not revision.events:
            changed += _changed(revision)
    count = max(state.logged - mark.through + changed, abs(present.entries - mark.entries) if changed else 0)
    return count, present._replace(through=state.logged)


def _watermark(revision: Any) -> Watermark:
    held = revision.entries, revision.summary["fingerprint"]
    return Watermark(revision.matrix_id, revision.number, revision.events_through, *held)


def _changed(revision: Row[Any]) -> int:
    report = revision.report
    if "removed" in report:
        return int(report["removed"]["entries"])
    return int(report["added"] + report["overwritten"] if "added" in report else revision.entries)
