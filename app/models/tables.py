"""Models and their versions. A version's arrays are a bundle of chunks."""

from sqlalchemy import JSON, Boolean, Column, ForeignKey, Integer, String, Table, UniqueConstraint

from app.matrices.tables import revisions
from app.storage.database import InternalId, Timestamp, metadata
from app.storage.tables import bundles

models = Table(
    "models",
    metadata,
    Column("id", InternalId, primary_key=True),
    Column("name", String(64), nullable=False, unique=True),
    Column("live_version", Integer),
    Column("pinned", Boolean, nullable=False),
    # Counted here, not from the versions, so that a deleted version's number is never given out again.
    Column("last_version", Integer, nullable=False),
    Column("created_at", Timestamp, nullable=False),
    Column("updated_at", Timestamp, nullable=False),
    # The body of its `follow`, and the last update that was queued by that.
    Column("follow", JSON(none_as_null=True)),
    Column("last_update", JSON(none_as_null=True)),
    sqlite_autoincrement=True,
)

versions = Table(
    "versions",
    metadata,
    Column("id", InternalId, primary_key=True),
    Column("model_id", InternalId, ForeignKey(models.c.id), nullable=False),
    Column("number", Integer, nullable=False),
    Column("parent", Integer),
    Column("ever_pinned", Boolean, nullable=False),
    Column("bundle_id", InternalId, ForeignKey(bundles.c.id), nullable=False, index=True),
    # All three are null in an imported version.
    Column("revision_id", InternalId, ForeignKey(revisions.c.id), index=True),
    Column("validation_revision_id", InternalId, ForeignKey(revisions.c.id), index=True),
    Column("test_revision_id", InternalId, ForeignKey(revisions.c.id), index=True),
    Column("created_at", Timestamp, nullable=False),
    Column("summary", JSON, nullable=False),
    Column("arrays", JSON, nullable=False),
    Column("manifest", JSON, nullable=False),
    UniqueConstraint("model_id", "number"),
    sqlite_autoincrement=True,
)
# The columns that name a revision which a version was made from.
VERSION_INPUTS = [column for column in versions.c if column.references(revisions.c.id)]
