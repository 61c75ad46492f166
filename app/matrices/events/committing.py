"""Logging a group of requests in one transaction, in which each is accepted or refused by itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, bindparam

from app.errors import Problem, not_found
from app.matrices import store
from app.matrices.events.batch import Batch
from app.matrices.events.log import HEADS, Event, Events, Head, find_head, write_events
from app.matrices.readers.options import Kind
from app.matrices.tables import matrices
from app.settings import Settings
from app.storage import idempotency
from app.storage.database import Database
from app.storage.idempotency import Record

KINDS_KEPT = 1000
_LOCK_HEAD = HEADS.where(matrices.c.name == bindparam("name")).with_for_update(key_share=True)


@dataclass
class _Log:
    """A locked matrix, and the events that this group adds to it."""

    head: Head
    kind: Kind
    added: list[Event] = field(default_factory=list)


class Committer:
    """For one thread at a time."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings = database, settings
        self._kinds: dict[tuple[str, int, int], Kind] = {}

    def commit(self, group: Sequence[Batch]) -> tuple[list[Problem | None], list[Events]]:
        """Each batch's refusal, if it has one, and what was logged."""
        with self._database.write() as connection:
            # In one order on every replica. The lock also makes a twin request wait for this one's key.
            logs = {name: self._lock(connection, name) for name in sorted({each.matrix for each in group})}
            keys = [each.idempotency for each in group if each.idempotency.key]
            earlier = idempotency.find_records(connection, keys)
            records = dict(earlier)
            refusals = [self._refusal(connection, each, logs[each.matrix], records) for each in group]
            logged = [
                Events(log.head.id, log.head.logged, log.added, log.head.timeline)
                for log in logs.values()
                if log and log.added
            ]
            for events in logged:
                write_events(connection, events)
            new = {digest: record for digest, record in records.items() if record is not earlier.get(digest)}
            idempotency.write_records(connection, new, self._settings.keep_idempotency_seconds)
        return refusals, logged

    def _lock(self, connection: Connection, name: str) -> _Log | None:
        row = connection.execute(_LOCK_HEAD, {"name": name}).first()
        if row is None:
            return None
        head = Head(*row)
        if (key := (head.timeline, head.id, head.last_change)) not in self._kinds:
            if len(self._kinds) >= KINDS_KEPT:
                self._kinds.clear()
            self._kinds[key] = store.find_revision(connection, name).kind
        return _Log(head, self._kinds[key])

    def _refusal(
        self, connection: Connection, batch: Batch, log: _Log | None, records: dict[str, Record]
    ) -> Problem | None:
        if log is None:
            return not_found("matrix", batch.matrix)
        key = batch.idempotency.key and batch.idempotency.key_digest
        try:
            if key in records and not _is_void(connection, records[key].answer, log.head):
                records[key].require_same(batch.request_digest)
                return None
            batch.check_kind(log.kind)
            self._require_room(log)
        except Problem as refusal:
            return refusal.with_traceback(None)
        log.added += batch.entries
        if key:
            records[key] = Record(batch.request_digest, {"events_of": log.head.id})
        return None

    def _require_room(self, log: _Log) -> None:
        """The last request may pass the limit, so that none is too large ever to be taken."""
        pending = log.head.logged + len(log.added) - log.head.folded
        if pending >= self._settings.max_pending_events:
            what = f"{pending} events of this matrix are waiting to join a revision"
            raise self._settings.over_limit("max_pending_events", what, 429)


def _is_void(connection: Connection, answer: dict[str, Any], head: Head) -> bool:
    """A key goes with the matrix that its events joined, so a new one of that name can be sent them again."""
    matrix_id = answer.get("events_of", head.id)
    return matrix_id != head.id and find_head(connection, matrix_id) is None
