"""Dropping revisions, but never what a version or an open job needs."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, delete, exists, func, or_, select

from app.jobs.tables import job_inputs
from app.matrices import store
from app.matrices.tables import revision_segments, revisions
from app.models.tables import models, versions
from app.storage.chunks import release, sweep
from app.storage.database import Database

_VERSION_INPUTS = [column for column in versions.c if column.references(revisions.c.id)]
IS_NEEDED = or_(
    *(exists().where(each == revisions.c.id) for each in (*_VERSION_INPUTS, job_inputs.c.revision_id))
)


def prune(database: Database, keep_revisions: int) -> None:
    """Of the revisions that nothing needs, drop a deleted matrix's, and all but a matrix's newest few."""
    age = func.row_number().over(partition_by=revisions.c.matrix_id, order_by=revisions.c.number.desc())
    aged = select(revisions.c.id, age.label("age")).subquery()
    surplus: ColumnElement[bool] = revisions.c.matrix_id.is_(None)
    if keep_revisions:
        surplus |= revisions.c.id.in_(select(aged.c.id).where(aged.c.age > keep_revisions))
    doomed = select(revisions.c.id).where(surplus, ~IS_NEEDED)
    with database.read() as connection:
        if connection.scalar(doomed.limit(1)) is None:
            return
    with database.write() as connection:
        store.lock_revisions(connection)
        drop(connection, connection.scalars(doomed).all())
    sweep(database)


def users_of(connection: Connection, revision_id: int) -> str:
    used = or_(*(column == revision_id for column in _VERSION_INPUTS))
    users = select(models.c.name, versions.c.number).join_from(versions, models).where(used)
    found = connection.execute(users.order_by(versions.c.id).limit(20))
    named = ", ".join(f"version {number} of model {name!r}" for name, number in found)
    return f"{named}, which must go first" if named else "a queued or running job. Wait for it, or cancel it"


def drop(connection: Connection, revision_ids: Sequence[int]) -> None:
    for revision_id in revision_ids:
        segments = set(store.segment_ids(connection, revision_id))
        connection.execute(delete(revision_segments).where(revision_segments.c.revision_id == revision_id))
        connection.execute(delete(revisions).where(revisions.c.id == revision_id))
        shared = select(revision_segments.c.bundle_id).where(revision_segments.c.bundle_id.in_(segments))
        release(connection, segments - set(connection.scalars(shared)))


def erase(database: Database) -> None:
    # A revision that shared all its segments frees no bundle, yet its own row may quote an id.
    if not sweep(database):
        database.erase_freed_space()
