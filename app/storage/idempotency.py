"""`Idempotency-Key`: a request that is sent again gets its first answer, and does its work once."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, select
from sqlalchemy.dialects import postgresql, sqlite

from app.errors import Problem
from app.storage.database import Database, Timestamp, lock, now
from app.storage.tables import idempotency_keys

_FIND = select(idempotency_keys).where(
    idempotency_keys.c.key_digest.in_(bindparam("digests", expanding=True)),
    idempotency_keys.c.expires_at > now(),
)


class Record(NamedTuple):
    request_digest: str
    answer: Any

    def require_same(self, request_digest: str) -> None:
        if request_digest != self.request_digest:
            raise Problem(
                422,
                "idempotency_key_reused",
                "This Idempotency-Key was already used for a different request. Send a new key.",
            )


@dataclass(frozen=True)
class Idempotency:
    """One request's key, if it has one. `content` stands for the body: its JSON, or a digest of a file."""

    key: str | None = None
    target: str = ""
    keep_seconds: float = 0

    @cached_property
    def key_digest(self) -> str:
        return _digest(self.key or "")

    def request_digest(self, content: str) -> str:
        return _digest(f"{self.target}\n{content}")

    def replay(self, connection: Connection, content: str) -> Any | None:
        """What `record` stored for this key, or None. A twin request waits here until this one commits."""
        if self.key is None:
            return None
        lock(connection, f"idempotency:{self.key}")
        earlier = find_records(connection, [self]).get(self.key_digest)
        if earlier is None:
            return None
        earlier.require_same(self.request_digest(content))
        return earlier.answer

    def record(self, connection: Connection, content: str, answer: Any) -> None:
        """Store `answer` (JSON) in the transaction that does the work, after `replay` found nothing in it."""
        if self.key is not None:
            record = Record(self.request_digest(content), answer)
            write_records(connection, {self.key_digest: record}, self.keep_seconds)


def find_records(connection: Connection, keys: Sequence[Idempotency]) -> dict[str, Record]:
    """By their keys' digests. The caller holds some lock that a twin request would take too."""
    found = connection.execute(_FIND, {"digests": [each.key_digest for each in keys]}) if keys else ()
    return {row.key_digest: Record(row.request_digest, row.answer) for row in found}


def write_records(connection: Connection, records: Mapping[str, Record], keep_seconds: float) -> None:
    """Each takes the place of any that its key had."""
    rows = [{"key_digest": key, "keep": keep_seconds, **records[key]._asdict()} for key in sorted(records)]
    if rows:
        connection.execute(_UPSERTS[connection.dialect.name], rows)


def _upsert(dialect: Any) -> Any:
    new = dialect.insert(idempotency_keys).values(expires_at=now() + bindparam("keep", type_=Timestamp))
    changed = {name: new.excluded[name] for name in ("request_digest", "answer", "expires_at")}
    # Asked for rows back, SQLAlchemy sends one statement for all the records and not one for each.
    return new.on_conflict_do_update(index_elements=["key_digest"], set_=changed).returning(
        new.table.c.expires_at
    )


_UPSERTS = {"postgresql": _upsert(postgresql), "sqlite": _upsert(sqlite)}


def forget_expired(database: Database) -> None:
    with database.write() as connection:
        connection.execute(delete(idempotency_keys).where(idempotency_keys.c.expires_at <= now()))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()
