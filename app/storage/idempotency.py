"""`Idempotency-Key`: a request that is sent again gets its first answer, and does its work once."""

import hashlib
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from app.errors import Problem
from app.storage.database import Database, lock, now
from app.storage.tables import idempotency_keys


@dataclass(frozen=True)
class Idempotency:
    """One request's key, if it has one. `content` stands for the body: its JSON, or a digest of a file."""

    key: str | None = None
    target: str = ""
    keep_seconds: float = 0

    def replay(self, connection: Connection, content: str) -> Any | None:
        """What `record` stored for this key, or None. A twin request waits here until this one commits."""
        if self.key is None:
            return None
        lock(connection, f"idempotency:{self.key}")
        earlier = connection.execute(
            select(idempotency_keys).where(
                idempotency_keys.c.key_digest == _digest(self.key), idempotency_keys.c.expires_at > now()
            )
        ).first()
        if earlier is None:
            return None
        if earlier.request_digest != _digest(f"{self.target}\n{content}"):
            raise Problem(
                422,
                "idempotency_key_reused",
                "This Idempotency-Key was already used for a different request. Send a new key.",
            )
        return earlier.answer

    def record(self, connection: Connection, content: str, answer: Any) -> None:
        """Store `answer` (JSON) in the transaction that does the work, after `replay` found nothing in it."""
        if self.key is None:
            return
        connection.execute(delete(idempotency_keys).where(idempotency_keys.c.key_digest == _digest(self.key)))
        connection.execute(
            insert(idempotency_keys).values(
                key_digest=_digest(self.key),
                request_digest=_digest(f"{self.target}\n{content}"),
                answer=answer,
                expires_at=now() + self.keep_seconds,
            )
        )


def forget_expired(database: Database) -> None:
    with database.write() as connection:
        connection.execute(delete(idempotency_keys).where(idempotency_keys.c.expires_at <= now()))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()
