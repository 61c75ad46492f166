"""What a job reads: revisions of matrices, and the version that it starts from."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select

from app.errors import Problem
from app.jobs.tables import job_inputs
from app.matrices import store
from app.matrices.store import Revision
from core.errors import NeedsTimes

PARTS = ("validation", "test")
# By role: `entries`, and `validation` and `test` where those are matrices of their own.
Inputs = dict[str, Revision]


def check_times(entries: Revision, split: Mapping[str, Any]) -> None:
    if split.get("by") == "time" and not entries.summary.get("times"):
        raise NeedsTimes


def split_inputs(connection: Connection, entries: Revision, split: Mapping[str, Any]) -> Inputs:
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
    """The revisions that a version was made from. An imported one has none."""
    ids = version.revision_id, version.validation_revision_id, version.test_revision_id
    roles = zip(("entries", *PARTS), ids, strict=True)
    return {role: store.revision_by_id(connection, own) for role, own in roles if own is not None}


def parent_inputs(connection: Connection, parent: Row[Any], verb: str) -> Inputs:
    """The same, for a job to start from. `verb` is what the job would do with them."""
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
    """A deleted matrix has no newer revision, so its own stays."""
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
