"""The tables that belong to no one feature: stored arrays, keys and idempotent answers."""

from sqlalchemy import JSON, Column, ForeignKey, Integer, LargeBinary, String, Table

from app.storage.database import InternalId, Timestamp, metadata, random_id

KEY_NAME_LENGTH = 64

bundles = Table(
    "bundles",
    metadata,
    # Processes keep what they have read under this id, so it must never come to mean other arrays.
    Column("id", InternalId, primary_key=True, default=random_id),
    Column("state", String(16), nullable=False, index=True),  # staged, published or released
    Column("lease_until", Timestamp),
    sqlite_autoincrement=True,
)

chunks = Table(
    "chunks",
    metadata,
    Column("bundle_id", InternalId, ForeignKey("bundles.id"), primary_key=True),
    Column("name", String(128), primary_key=True),
    Column("part", Integer, primary_key=True),
    Column("format", Integer, nullable=False),
    Column("dtype", String(16), nullable=False),
    Column("shape", String(128), nullable=False),
    Column("checksum", String(16), nullable=False),
    # Last, so that SQLite reads the other columns without walking the blob's pages.
    Column("data", LargeBinary, nullable=False),
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("id", String(16), primary_key=True),
    Column("name", String(KEY_NAME_LENGTH), nullable=False),
    Column("role", String(16), nullable=False),
    Column("digest", String(64), nullable=False),
    Column("created_at", Timestamp, nullable=False),
    Column("revoked_at", Timestamp),
)

idempotency_keys = Table(
    "idempotency_keys",
    metadata,
    Column("key_digest", String(64), primary_key=True),
    Column("request_digest", String(64), nullable=False),
    Column("answer", JSON, nullable=False),
    Column("expires_at", Timestamp, nullable=False, index=True),
)
