"""The SQL tables of jobs, of the inputs of open jobs, and of learning curves."""

from typing import Any

from sqlalchemy import JSON, Column, ForeignKey, Index, Integer, String, Table

from app.matrices.tables import attributes, matrices, revisions
from app.storage.database import InternalId, Timestamp, metadata

OPEN_STATES = ("queued", "running")
FINAL_STATES = ("succeeded", "failed", "cancelled")

jobs = Table(
    "jobs",
    metadata,
    Column("id", InternalId, primary_key=True),
    Column("public_id", String(32), nullable=False, unique=True),
    Column("kind", String(16), nullable=False),
    Column("state", String(16), nullable=False),
    Column("attempt", Integer, nullable=False),
    Column("token", String(32)),
    Column("lease_until", Timestamp),
    # No foreign keys: a finished job outlives its model and its version.
    Column("model_id", InternalId),
    Column("version_id", InternalId),
    Column("model", String(64), index=True),
    Column("matrix", String(64)),
    Column("steps", Integer, nullable=False),
    Column("created_at", Timestamp, nullable=False),
    Column("started_at", Timestamp),
    Column("finished_at", Timestamp),
    Column("request", JSON, nullable=False),
    Column("progress", JSON(none_as_null=True)),
    Column("result", JSON(none_as_null=True)),
    Column("error", JSON(none_as_null=True)),
    Column("warnings", JSON, nullable=False),
    Index(None, "state", "model_id"),
    sqlite_autoincrement=True,
)

# These rows exist only while their job is open. They keep a matrix that it reads from being deleted.
job_inputs = Table(
    "job_inputs",
    metadata,
    Column("job_id", InternalId, ForeignKey(jobs.c.id), primary_key=True),
    Column("role", String(16), primary_key=True),  # entries, validation or test
    Column("matrix_id", InternalId, ForeignKey(matrices.c.id), index=True),
    Column("revision_id", InternalId, ForeignKey(revisions.c.id), nullable=False, index=True),
)

# Likewise, these rows keep the attributes that an open job reads from being dropped.
job_attributes = Table(
    "job_attributes",
    metadata,
    Column("job_id", InternalId, ForeignKey(jobs.c.id), primary_key=True),
    Column("attributes_id", InternalId, ForeignKey(attributes.c.id), primary_key=True, index=True),
)

job_history = Table(
    "job_history",
    metadata,
    Column("job_id", InternalId, ForeignKey(jobs.c.id, ondelete="CASCADE"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("point", JSON, nullable=False),
)

# The fields of a stored request that name ids.
ID_FIELDS = ("whole_rows", "whole_columns")


def request_without_ids(request: dict[str, Any]) -> dict[str, Any]:
    """Return a job's request as the API shows it, and as it is stored once its ids have been erased."""
    return {name: value for name, value in request.items() if name not in ID_FIELDS}
