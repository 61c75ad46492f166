"""What a job reads: revisions of matrices, and the attributes that its matrix had when it was queued.

An open job *holds* its inputs, in rows that keep them from being deleted until it ends.
"""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Row, delete, exists, insert, select

from app.errors import Problem
from app.jobs.tables import job_attributes, job_inputs
from app.matrices import store
from app.matrices.attributes.options import Side
from app.matrices.attributes.store import StoredAttributes, attributes_of, select_attributes
from app.matrices.store import Revision
from app.matrices.tables import attributes
from app.storage.chunks import release
from core.errors import NeedsTimes

PARTS = ("validation", "test")
# A job's revisions by role: `entries`, and also `validation` and `test` if those are separate matrices.
Inputs = dict[str, Revision]
HeldAttributes = dict[Side, StoredAttributes]
UNUSED_ATTRIBUTES = select(attributes.c.id, attributes.c.bundle_id).where(
    attributes.c.matrix_id.is_(None), ~exists().where(job_attributes.c.attributes_id == attributes.c.id)
)


def check_times(entries: Revision, split: Mapping[str, Any]) -> None:
    if split.get("by") == "time" and not entries.summary.get("times"):
        raise NeedsTimes


def split_inputs(connection: Connection, entries: Revision, split: Mapping[str, Any]) -> Inputs:
    """Return `entries`, and the newest revision of each matrix that the split names."""
    check_times(entries, split)
    inputs = {"entries": entries}
    for part in PARTS:
        if isinstance(split[part], dict):
            inputs[part] = store.find_revision(connection, split[part]["matrix"], lock=True)
            if inputs[part].id == entries.id:
                detail = f"split.{part} is the matrix that is trained on. Name another, or give a fraction."
                raise Problem(422, "invalid_request", detail)
    return inputs


def version_inputs(connection: Connection, version: Row[Any]) -> Inputs:
    """Return the revisions that a version was made from. An imported version has none."""
    ids = version.revision_id, version.validation_revision_id, version.test_revision_id
    roles = zip(("entries", *PARTS), ids, strict=True)
    return {role: store.revision_by_id(connection, own) for role, own in roles if own is not None}


def parent_inputs(connection: Connection, parent: Row[Any], verb: str) -> Inputs:
    """Return a version's revisions, or refuse if they are gone. `verb` names the job in the message."""
    which = f"Version {parent.number} of {parent.model!r}"
    if parent.revision_id is None:
        detail = f"{which} was imported, so there are no entries to {verb} it on. Train a new version."
        raise Problem(409, "version_imported", detail)
    store.lock_revisions(connection)
    inputs = version_inputs(connection, parent)
    if inputs["entries"].matrix_id is None:
        detail = f"{which} was trained on matrix {parent.summary['matrix']!r}, which has been deleted."
        raise Problem(409, "matrix_deleted", f"{detail} Train a new version.")
    return inputs


def newest_inputs(connection: Connection, inputs: Inputs) -> Inputs:
    """Return the newest revision of each input's matrix. An input whose matrix was deleted stays as it is."""
    return {
        role: revision if revision.name is None else store.find_revision(connection, revision.name, lock=True)
        for role, revision in inputs.items()
    }


def hold_inputs(connection: Connection, job_id: int, inputs: Inputs) -> None:
    connection.execute(delete(job_inputs).where(job_inputs.c.job_id == job_id))
    for role, revision in inputs.items():
        connection.execute(
            insert(job_inputs).values(
                job_id=job_id, role=role, matrix_id=revision.matrix_id, revision_id=revision.id
            )
        )


def held_inputs(connection: Connection, job_id: int) -> Inputs:
    held = connection.execute(select(job_inputs).where(job_inputs.c.job_id == job_id)).all()
    return {row.role: store.revision_by_id(connection, row.revision_id) for row in held}


def hold_attributes(connection: Connection, job_id: int, entries: Revision) -> HeldAttributes:
    store.lock_revisions(connection)
    connection.execute(delete(job_attributes).where(job_attributes.c.job_id == job_id))
    held = attributes_of(connection, entries.matrix_id)
    for own in held.values():
        connection.execute(insert(job_attributes).values(job_id=job_id, attributes_id=own.id))
    return held


def held_attributes(connection: Connection, job_id: int) -> HeldAttributes:
    held = select(job_attributes.c.attributes_id).where(job_attributes.c.job_id == job_id)
    return select_attributes(connection, attributes.c.id.in_(held))


def drop_unused_attributes(connection: Connection) -> list[int]:
    """Delete the attributes that no matrix and no job has, and return the ids of their bundles."""
    found = connection.execute(UNUSED_ATTRIBUTES).all()
    for unused in found:
        connection.execute(delete(attributes).where(attributes.c.id == unused.id))
        release(connection, [unused.bundle_id])
    return [unused.bundle_id for unused in found]
