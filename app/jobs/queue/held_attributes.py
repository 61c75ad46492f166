"""The attributes that a job learns from: those that its matrix had when the job was queued."""

from sqlalchemy import Connection, delete, exists, insert, select

from app.jobs.tables import job_attributes
from app.matrices.attributes.options import Side
from app.matrices.attributes.store import StoredAttributes, attributes_of, select_attributes
from app.matrices.store import Revision, lock_revisions
from app.matrices.tables import attributes
from app.storage.chunks import release

HeldAttributes = dict[Side, StoredAttributes]
UNUSED_ATTRIBUTES = select(attributes.c.id, attributes.c.bundle_id).where(
    attributes.c.matrix_id.is_(None), ~exists().where(job_attributes.c.attributes_id == attributes.c.id)
)


def hold_attributes(connection: Connection, job_id: int, entries: Revision) -> HeldAttributes:
    lock_revisions(connection)
    connection.execute(delete(job_attributes).where(job_attributes.c.job_id == job_id))
    held = attributes_of(connection, entries.matrix_id)
    for own in held.values():
        connection.execute(insert(job_attributes).values(job_id=job_id, attributes_id=own.id))
    return held


def held_attributes(connection: Connection, job_id: int) -> HeldAttributes:
    held = select(job_attributes.c.attributes_id).where(job_attributes.c.job_id == job_id)
    return select_attributes(connection, attributes.c.id.in_(held))


def drop_unused_attributes(connection: Connection) -> list[int]:
    """Returns the bundles that were released."""
    found = connection.execute(UNUSED_ATTRIBUTES).all()
    for unused in found:
        connection.execute(delete(attributes).where(attributes.c.id == unused.id))
        release(connection, [unused.bundle_id])
    return [unused.bundle_id for unused in found]
