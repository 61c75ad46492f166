"""API keys. Only a digest is stored; a key has 256 random bits, so a fast hash is enough."""

import hashlib
import hmac
import secrets
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection, func, insert, select, update

from app.settings import Settings
from app.storage.database import Database, now, to_datetime
from app.storage.tables import api_keys

Role = Literal["read", "write"]


@dataclass(frozen=True)
class KeyRecord:
    id: str
    name: str
    role: Role
    created_at: datetime
    revoked_at: datetime | None


def create_key(connection: Connection, role: Role, name: str) -> tuple[str, str]:
    """The new key's id, and the key, which cannot be had again."""
    key_id = secrets.token_hex(6)
    key = f"a2bas_{key_id}_{secrets.token_hex(32)}"
    connection.execute(
        insert(api_keys).values(
            id=key_id, name=name, role=role, digest=_digest(key.encode()), created_at=now()
        )
    )
    return key_id, key


def list_keys(connection: Connection) -> list[KeyRecord]:
    return [
        KeyRecord(
            row.id,
            row.name,
            row.role,
            to_datetime(row.created_at),
            row.revoked_at and to_datetime(row.revoked_at),
        )
        for row in connection.execute(select(api_keys).order_by(api_keys.c.created_at))
    ]


def revoke_key(connection: Connection, key_id: str) -> bool:
    """The row stays, so that revoking the last key does not open the server to everyone."""
    revoked_at = func.coalesce(api_keys.c.revoked_at, now())
    return bool(
        connection.execute(
            update(api_keys).where(api_keys.c.id == key_id).values(revoked_at=revoked_at)
        ).rowcount
    )


class Keyring:
    """The keys as last read, so that checking one needs no database and outlasts an outage."""

    def __init__(self, database: Database, settings: Settings, loopback: bool) -> None:
        self._database = database
        self._configured = settings.api_key and _digest(settings.api_key.get_secret_value().encode())
        self._always_required = bool(self._configured) or not loopback
        self._stored: dict[bytes, tuple[str, Role]] = {}
        self.required = True

    def refresh(self) -> None:
        with self._database.read() as connection:
            rows = connection.execute(select(api_keys)).all()
        self._stored = {row.id.encode(): (row.digest, row.role) for row in rows if row.revoked_at is None}
        self.required = self._always_required or bool(rows)

    def role_of(self, key: bytes) -> Role | None:
        digest = _digest(key)
        if self._configured and hmac.compare_digest(digest, self._configured):
            return "write"
        # The id is no secret, so finding by it leaks nothing.
        stored = self._stored.get(key.removeprefix(b"a2bas_").partition(b"_")[0])
        return stored[1] if stored and hmac.compare_digest(digest, stored[0]) else None


def _digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()
