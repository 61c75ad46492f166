"""Keeping a revision from being pruned while it is read. Under a stream of events, one is old in seconds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import delete, exists, insert
from sqlalchemy.exc import SQLAlchemyError

from app.matrices import store
from app.matrices.tables import revision_holds, revisions
from app.storage.database import Database, now

# After this long, a reader that has not let go is taken to have died.
HOLD_SECONDS = 3600
IS_HELD = exists().where(revision_holds.c.revision_id == revisions.c.id, revision_holds.c.expires_at > now())


@contextmanager
def holding(database: Database, revision_id: int) -> Iterator[None]:
    """A request to delete it still does so. If the disk is too full to note the hold, reading goes on."""
    hold = None
    new = insert(revision_holds).values(revision_id=revision_id, expires_at=now() + HOLD_SECONDS)
    with suppress(SQLAlchemyError):
        with database.write() as connection:
            store.lock_revisions(connection)
            store.revision_by_id(connection, revision_id)
            made = connection.scalar(new.returning(revision_holds.c.id))
        hold = made
    try:
        yield
    finally:
        with suppress(SQLAlchemyError), database.write() as connection:
            connection.execute(delete(revision_holds).where(revision_holds.c.id == hold))
