"""Dropping revisions and matrices, but never what a version or an open job needs."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, delete, exists, func, or_, select, update

from app.errors import Problem
from app.matrices import store
from app.matrices.tables import matrices, revision_segments, revisions
from app.storage.chunks import release, sweep
from app.storage.database import Database, metadata


def prune(database: Database, keep_revisions: int) -> None:
    """Of the revisions that nothing needs, drop a deleted matrix's, and all but a matrix's newest few."""
    age = func.row_number().over(partition_by=revisions.c.matrix_id, order_by=revisions.c.number.desc())
    aged = select(revisions.c.id, age.label("age")).subquery()
    surplus: ColumnElement[bool] = revisions.c.matrix_id.is_(None)
    if keep_revisions:
        surplus |= revisions.c.id.in_(select(aged.c.id).where(aged.c.age > keep_revisions))
    doomed = select(revisions.c.id).where(surplus, ~_needed())
    with database.read() as connection:
        if connection.scalar(doomed.limit(1)) is None:
            return
    with database.write() as connection:
        store.lock_revisions(connection)
        _drop(connection, connection.scalars(doomed).all())
    sweep(database)


def delete_matrix(database: Database, name: str) -> None:
    """The name is free at once. Revisions that versions need stay, unlisted, until those versions go."""
    with database.write() as connection:
        matrix_id = store.find_revision(connection, name, lock=True).matrix_id
        inputs = metadata.tables["job_inputs"]
        if connection.scalar(select(exists().where(inputs.c.matrix_id == matrix_id))):
            detail = f"A queued or running job uses matrix {name!r}. Wait for it, or cancel it."
            raise Problem(409, "matrix_in_use", detail)
        own = revisions.c.matrix_id == matrix_id
        _drop(connection, connection.scalars(select(revisions.c.id).where(own, ~_needed())).all())
        connection.execute(update(revisions).where(own).values(matrix_id=None))
        connection.execute(delete(matrices).where(matrices.c.id == matrix_id))
    _erase(database)


def delete_revision(database: Database, name: str, number: int) -> None:
    with database.write() as connection:
        revision = store.find_revision(connection, name, number, lock=True)
        if number == store.find_revision(connection, name).number:
            detail = f"Revision {number} is the newest of {name!r}. Revert first, or delete the matrix."
            raise Problem(409, "revision_is_newest", detail)
        if connection.scalar(select(revisions.c.id).where(revisions.c.id == revision.id, _needed())):
            detail = f"Revision {number} of {name!r} is needed by {_users(connection, revision.id)}."
            raise Problem(409, "revision_in_use", detail)
        _drop(connection, [revision.id])
    _erase(database)


def _needed() -> ColumnElement[bool]:
    """Models and jobs import this package, so their references are found through the foreign keys."""
    return or_(
        *(
            exists().where(key.parent == revisions.c.id)
            for name in ("versions", "job_inputs")
            for key in metadata.tables[name].foreign_keys
            if key.target_fullname == "revisions.id"
        ),
    )


def _users(connection: Connection, revision_id: int) -> str:
    versions, models = metadata.tables["versions"], metadata.tables["models"]
    keys = [key.parent for key in versions.foreign_keys if key.target_fullname == "revisions.id"]
    users = connection.execute(
        select(models.c.name, versions.c.number)
        .where(versions.c.model_id == models.c.id, or_(*(key == revision_id for key in keys)))
        .order_by(versions.c.id)
        .limit(20)
    ).all()
    if not users:
        return "a queued or running job. Wait for it, or cancel it"
    return (
        ", ".join(f"version {number} of model {name!r}" for name, number in users) + ", which must go first"
    )


def _drop(connection: Connection, revision_ids: Sequence[int]) -> None:
    for revision_id in revision_ids:
        segments = set(store.segment_ids(connection, revision_id))
        connection.execute(delete(revision_segments).where(revision_segments.c.revision_id == revision_id))
        connection.execute(delete(revisions).where(revisions.c.id == revision_id))
        shared = select(revision_segments.c.bundle_id).where(revision_segments.c.bundle_id.in_(segments))
        release(connection, segments - set(connection.scalars(shared)))


def _erase(database: Database) -> None:
    # A revision that shared all its segments frees no bundle, yet its own row may quote an id.
    if not sweep(database):
        database.erase_freed_space()
