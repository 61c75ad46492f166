"""Matrices, their revisions, the segments that make up each revision, their events and their attributes."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    ForeignKey,
    Integer,
    LargeBinary,
    String,
    Table,
    UniqueConstraint,
)

from app.storage.database import InternalId, Timestamp, metadata, random_id
from app.storage.tables import bundles

matrices = Table(
    "matrices",
    metadata,
    Column("id", InternalId, primary_key=True),
    Column("name", String(64), nullable=False, unique=True),
    # The newest revision's number, which a change compares and swaps.
    Column("revision", Integer, nullable=False),
    # The number of the newest revision that events did not make.
    Column("last_change", Integer, nullable=False, server_default="1"),
    # A matrix's events are numbered from 1. These are the last in its log, and the last in a revision.
    Column("logged", BigInteger, nullable=False, server_default="0"),
    Column("folded", BigInteger, nullable=False, server_default="0"),
    # Periodic compaction leaves the matrix's events alone until this time.
    Column("fold_after", Timestamp, nullable=False, server_default="0"),
    sqlite_autoincrement=True,
)

revisions = Table(
    "revisions",
    metadata,
    # Cached versions and running changes hold this id, so it must never come to mean another revision.
    Column("id", InternalId, primary_key=True, default=random_id),
    # Null once the matrix is deleted: a version may still need the revision for its known pairs.
    Column("matrix_id", InternalId, ForeignKey("matrices.id")),
    Column("number", Integer, nullable=False),
    Column("change", String(16), nullable=False),
    Column("rows", BigInteger, nullable=False),
    Column("columns", BigInteger, nullable=False),
    Column("entries", BigInteger, nullable=False),
    # Value statistics, histograms, the fingerprint, a grid's corner label and the index base.
    Column("summary", JSON, nullable=False),
    # The facts of this change alone: how its file was read, its warnings and its counts.
    Column("report", JSON, nullable=False),
    Column("created_at", Timestamp, nullable=False),
    # How many events made this revision, if events did, and the last one that came before its end.
    Column("events", BigInteger),
    Column("events_through", BigInteger, nullable=False, server_default="0"),
    UniqueConstraint("matrix_id", "number"),
    sqlite_autoincrement=True,
)

revision_segments = Table(
    "revision_segments",
    metadata,
    Column("revision_id", InternalId, ForeignKey("revisions.id"), primary_key=True),
    Column("position", Integer, primary_key=True),
    Column("bundle_id", InternalId, ForeignKey(bundles.c.id), nullable=False, index=True),
)

revision_holds = Table(
    "revision_holds",
    metadata,
    Column("id", InternalId, primary_key=True, default=random_id),
    Column("revision_id", InternalId, ForeignKey("revisions.id", ondelete="CASCADE"), nullable=False),
    Column("expires_at", Timestamp, nullable=False),
    sqlite_autoincrement=True,
)

# A row is a run of events that were committed together.
events = Table(
    "events",
    metadata,
    Column("matrix_id", InternalId, ForeignKey("matrices.id", ondelete="CASCADE"), primary_key=True),
    # The number of the run's last event.
    Column("through", BigInteger, primary_key=True),
    Column("created_at", Timestamp, nullable=False),
    Column("checksum", String(16), nullable=False),
    Column("data", LargeBinary, nullable=False),
)

attributes = Table(
    "attributes",
    metadata,
    Column("id", InternalId, primary_key=True, default=random_id),
    # Null once these are replaced or deleted: an open job may still need them.
    Column("matrix_id", InternalId, ForeignKey("matrices.id")),
    Column("side", String(16), nullable=False),
    Column("bundle_id", InternalId, ForeignKey(bundles.c.id), nullable=False, index=True),
    # The fields, and the sizes that a job's memory is estimated from.
    Column("summary", JSON, nullable=False),
    # How the last file was read, its warnings and its counts.
    Column("report", JSON, nullable=False),
    Column("created_at", Timestamp, nullable=False),
    UniqueConstraint("matrix_id", "side"),
    sqlite_autoincrement=True,
)
