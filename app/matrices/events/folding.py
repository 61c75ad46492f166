"""Making revisions of a log's events. It runs in a child process."""

from dataclasses import replace

from app.errors import Problem
from app.matrices.events.log import DAMAGED, find_head, read_events
from app.matrices.revisions.changes import append_entries
from app.matrices.revisions.publisher import Publisher
from app.matrices.revisions.recent import open_for_change
from app.matrices.store import Overtaken, Revision
from app.settings import Settings
from app.storage.database import Database

# This bounds a fold's memory.
REVISION_EVENTS = 200_000


def fold(database: Database, settings: Settings, name: str, matrix_id: int, through: int) -> None:
    """Until the newest revision holds event number `through`, whoever makes it, or the matrix has gone."""
    publisher = Publisher(database, settings)

    def is_done(newest: Revision) -> bool:
        return newest.matrix_id != matrix_id or newest.events_through >= through

    def attempt(base: Revision) -> Revision:
        return base if is_done(base) else _fold_next(publisher, name, matrix_id, base)

    while not is_done(publisher.on_newest(name, attempt)):
        pass


def _fold_next(publisher: Publisher, name: str, matrix_id: int, base: Revision) -> Revision:
    """The swap that publishes the revision also moves the log's mark, so no event is folded twice."""
    with publisher.database.read() as connection:
        head = find_head(connection, matrix_id)
        if head is None or head.revision != base.number:
            raise Overtaken
        events = read_events(connection, head, head.folded, REVISION_EVENTS)
    if events is None:
        raise Problem(500, "corrupt_data", DAMAGED)
    rows, columns, values, times = zip(*events.entries, strict=True)
    pending = append_entries(open_for_change(publisher.database, base.id), rows, columns, values, times)
    # No file was read, so the revision goes on saying how the upload was.
    report = {key: part for key, part in pending.draft.report.items() if key != "read_as"}
    draft = replace(pending.draft, report=report, events=len(events.entries))
    return publisher.publish_pending(name, base, replace(pending, draft=draft))
