"""Dropping the versions, revisions and jobs that are past the number to keep, and are not needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

from sqlalchemy import BigInteger, Connection, Select, cast, delete, exists, func, or_, select, true, tuple_

from app.background import repeating
from app.jobs.inputs import UNUSED_ATTRIBUTES, drop_unused_attributes
from app.jobs.queue import IS_OPEN, job_ended
from app.jobs.tables import job_inputs, jobs
from app.matrices import store
from app.matrices.store import IS_HELD
from app.matrices.tables import revisions
from app.models.catalog import delete_versions, lock_model
from app.models.tables import VERSION_INPUTS, models, versions
from app.settings import Settings
from app.storage.chunks import delete_if_small, sweep
from app.storage.database import Database, now

RETENTION_SECONDS = 60
# In seconds: a revision of events stays for each minute of the last hour, and each hour of the last day.
WAYS_BACK = ((60, 3600), (3600, 25 * 3600))
IS_NEEDED = or_(
    *(exists().where(each == revisions.c.id) for each in (*VERSION_INPUTS, job_inputs.c.revision_id))
)


@contextmanager
def retaining(database: Database, settings: Settings) -> Iterator[None]:
    """Apply the limits after each job that ends in this process, and every so often."""
    tidy = partial(_apply_retention, database, settings)
    with repeating("dropping of old data", RETENTION_SECONDS, tidy) as tidy_now, job_ended.calling(tidy_now):
        yield


def _apply_retention(database: Database, settings: Settings) -> None:
    """Versions go first, since they keep revisions alive. Any number of processes may run this at once."""
    if settings.keep_versions:
        _drop_old_versions(database, settings.keep_versions)
    if settings.keep_jobs:
        _drop_old_jobs(database, settings.keep_jobs)
    free_storage(database, settings)


def free_storage(database: Database, settings: Settings) -> None:
    """Erase the arrays of deleted versions, and the revisions that only those needed."""
    (erase if prune(database, settings) else sweep)(database)


def job_needing(connection: Connection, version_id: int) -> str | None:
    return connection.scalar(
        select(jobs.c.public_id).where(jobs.c.version_id == version_id, IS_OPEN).limit(1)
    )


def _surplus_versions(keep: int) -> Select[int, str]:
    age = func.row_number().over(partition_by=versions.c.model_id, order_by=versions.c.number.desc())
    ranked = select(versions.c.id, age.label("age")).subquery()
    return (
        select(versions.c.id, models.c.name)
        .join_from(versions, models)
        .join(ranked, ranked.c.id == versions.c.id)
        .where(
            ranked.c.age > keep,
            ~versions.c.ever_pinned,
            versions.c.number.is_distinct_from(models.c.live_version),
            ~exists().where(jobs.c.version_id == versions.c.id, IS_OPEN),
        )
    )


def _drop_old_versions(database: Database, keep: int) -> None:
    surplus = _surplus_versions(keep)
    with database.read() as connection:
        names = {version.name for version in connection.execute(surplus)}
    for name in names:
        with database.write() as connection:
            # Asked again under the lock: one of them may have been made live since.
            lock_model(connection, name)
            delete_versions(connection, connection.scalars(surplus.where(models.c.name == name)).all())


def _drop_old_jobs(database: Database, keep: int) -> None:
    # By the time of ending, or a long job would be dropped before its client could read the result.
    finished = select(jobs.c.id).where(~IS_OPEN).order_by(jobs.c.finished_at.desc(), jobs.c.id.desc())
    with database.read() as connection:
        surplus = connection.scalars(finished.offset(keep)).all()
    for job_id in surplus:
        with database.write() as connection:
            connection.execute(delete(jobs).where(jobs.c.id == job_id))


@cache
def _surplus_revisions(keep: int, keep_of_events: int) -> Select[int]:
    """Those of events are counted apart. The one before a kept change stays, so that it can be undone.

    So that a bad event can be undone too, those that were the newest at a recent minute or hour stay.
    """
    is_change = revisions.c.events.is_(None)
    age = func.row_number().over(
        partition_by=(revisions.c.matrix_id, is_change), order_by=revisions.c.number.desc()
    )
    replaced_at = func.lead(revisions.c.created_at).over(
        partition_by=revisions.c.matrix_id, order_by=revisions.c.number
    )
    aged = select(
        revisions.c.id,
        revisions.c.created_at,
        replaced_at.label("replaced_at"),
        revisions.c.matrix_id,
        revisions.c.number,
        is_change.label("is_change"),
        age.label("age"),
    )
    each = aged.where(revisions.c.matrix_id.is_not(None)).cte("aged").c
    is_recent = each.age <= keep if keep else true()
    before_changes = select(each.matrix_id, each.number - 1).where(each.is_change, is_recent).correlate(None)
    old_events = (each.age > keep_of_events) & tuple_(each.matrix_id, each.number).not_in(before_changes)
    for step, seconds in WAYS_BACK:
        made, replaced = (cast(moment / step, BigInteger) for moment in (each.created_at, each.replaced_at))
        old_events &= (made == replaced) | (each.replaced_at < now() - seconds)
    old = select(each.id).where(each.is_change & ~is_recent | ~each.is_change & old_events)
    is_surplus = revisions.c.matrix_id.is_(None) | revisions.c.id.in_(old) & ~IS_HELD
    return select(revisions.c.id).where(is_surplus, ~IS_NEEDED)


def prune(database: Database, settings: Settings) -> bool:
    """Drop what nothing needs: old attributes, a deleted matrix's revisions, and all but the newest few.

    Returns whether there was any. After a small change, SQLite's log is left for the next sweep to empty.
    """
    doomed = _surplus_revisions(settings.keep_revisions, settings.keep_event_revisions)
    with database.read() as connection:
        if all(connection.execute(each).first() is None for each in (doomed, UNUSED_ATTRIBUTES)):
            return False
    with database.write() as connection:
        store.lock_revisions(connection)
        released = store.drop_revisions(connection, connection.scalars(doomed).all())
        released += drop_unused_attributes(connection)
        deleted = delete_if_small(connection, released)
    if not deleted:
        sweep(database)
    return True


def users_of(connection: Connection, revision_id: int) -> str:
    used = or_(*(column == revision_id for column in VERSION_INPUTS))
    users = select(models.c.name, versions.c.number).join_from(versions, models).where(used)
    found = connection.execute(users.order_by(versions.c.id).limit(20))
    named = ", ".join(f"version {number} of model {name!r}" for name, number in found)
    return f"{named}, which must go first" if named else "a queued or running job. Wait for it, or cancel it"


def erase(database: Database) -> None:
    database.has_erased = True
    # A revision that shared all its segments frees no bundle, yet its own row may quote an id.
    if not sweep(database):
        database.erase_freed_space()
