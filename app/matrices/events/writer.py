"""Writing events to the log by group commit: requests that arrive during one commit share the next."""

import asyncio
import contextvars
import logging
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, bindparam

from app.errors import Problem, as_problem, not_found
from app.matrices import store
from app.matrices.events.batch import EventBatch
from app.matrices.events.log import (
    LOG_STATES,
    Event,
    Events,
    LogState,
    events_logged,
    find_log_state,
    write_events,
)
from app.matrices.readers.options import Kind
from app.matrices.tables import matrices
from app.settings import Settings
from app.storage import idempotency
from app.storage.database import Database
from app.storage.idempotency import Record
from core.actions import MOST_ACTIONS

GROUP_REQUESTS = 1000
# A larger request goes alone, so that it cannot take others with it if it fills the disk.
GROUP_EVENTS = 50_000
GATHERING_ROUNDS = 4
# A client needs three turns of the event loop: to get its answer, and to have its next request read and run.
TURNS_A_ROUND = 3

logger = logging.getLogger(__name__)
Answer = asyncio.Future[Problem | None]
KINDS_KEPT = 1000
_LOCK_MATRIX = LOG_STATES.where(matrices.c.name == bindparam("name")).with_for_update(key_share=True)


class EventWriter:
    """Queues requests, and commits them in groups on one thread. Use it only from the event loop."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._settings = settings
        self._committer = Committer(database, settings)
        self._thread = ThreadPoolExecutor(1, "event writer")
        self._waiting: deque[tuple[EventBatch, Answer]] = deque()
        self._waiting_events = 0
        self._writing: asyncio.Task[None] | None = None

    async def write(self, batch: EventBatch) -> None:
        """Return once the events are durable, or raise the `Problem` for which they were refused."""
        if self._waiting_events >= self._settings.max_pending_events:
            what = f"{self._waiting_events} events are waiting for the database"
            raise self._settings.over_limit("max_pending_events", what, 429)
        answer: Answer = asyncio.get_running_loop().create_future()
        self._waiting.append((batch, answer))
        self._waiting_events += len(batch.entries)
        if self._writing is None or self._writing.done():
            # In a fresh context, or the server's log would give this request's id for all that follow.
            self._writing = asyncio.create_task(self._write_all(), context=contextvars.Context())
        if refusal := await answer:
            raise Problem(refusal.status, refusal.code, refusal.detail, **refusal.members)

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    async def _write_all(self) -> None:
        while self._waiting:
            await self._gather()
            batches, answers = zip(*self._next_group(), strict=True)
            refusals = await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, batches)
            for answer, refusal in zip(answers, refusals, strict=True):
                if not answer.cancelled():
                    answer.set_result(refusal)

    async def _gather(self) -> None:
        """Let in the requests that are arriving now, such as those of the clients that were just answered.

        Otherwise clients take turns in two groups, at twice the commits. A lone request waits for no timer.
        """
        for _ in range(GATHERING_ROUNDS):
            count = len(self._waiting)
            for _ in range(TURNS_A_ROUND):
                await asyncio.sleep(0)
            if len(self._waiting) == count:
                return

    def _next_group(self) -> list[tuple[EventBatch, Answer]]:
        group: list[tuple[EventBatch, Answer]] = []
        size = 0
        while self._waiting and len(group) < GROUP_REQUESTS:
            count = len(self._waiting[0][0].entries)
            if group and size + count > GROUP_EVENTS:
                break
            group.append(self._waiting.popleft())
            size += count
        self._waiting_events -= size
        return group

    def _commit(self, batches: tuple[EventBatch, ...]) -> list[Problem | None]:
        try:
            refusals, logged = self._committer.commit(batches)
        except Exception as error:
            if (problem := as_problem(error)) is None:
                logger.exception("Logging a group of events failed unexpectedly.")
                problem = Problem(500, "internal_error", "The server failed. Its log has the cause.")
            return [problem] * len(batches)
        for events in logged:
            try:
                events_logged.send(events)
            except Exception:  # They are stored, so their clients must not be told to send them again.
                logger.exception("A listener failed on new events.")
        return refusals


@dataclass
class _LockedLog:
    """A matrix whose row is locked, and the events that this group adds to it."""

    state: LogState
    kind: Kind
    # Those of the matrix, and those that this process has logged since.
    actions: set[str]
    added: list[Event] = field(default_factory=list)


class Committer:
    """Logs a group of requests in one transaction, accepting or refusing each by itself. Not thread-safe."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings = database, settings
        self._kinds: dict[tuple[str, int, int], tuple[Kind, set[str]]] = {}

    def commit(self, group: Sequence[EventBatch]) -> tuple[list[Problem | None], list[Events]]:
        """Return each batch's refusal, or None if it was accepted, and the events that were logged."""
        with self._database.write() as connection:
            # Every replica locks in the same order. The lock also makes a repeated request wait for this one.
            logs = {name: self._lock(connection, name) for name in sorted({each.matrix for each in group})}
            keys = [each.idempotency for each in group if each.idempotency.key]
            earlier = idempotency.find_records(connection, keys)
            records = dict(earlier)
            refusals = [self._refusal(connection, each, logs[each.matrix], records) for each in group]
            logged = [
                Events(log.state.id, log.state.logged, log.added, log.state.timeline)
                for log in logs.values()
                if log and log.added
            ]
            for events in logged:
                write_events(connection, events)
            new = {digest: record for digest, record in records.items() if record is not earlier.get(digest)}
            idempotency.write_records(connection, new, self._settings.keep_idempotency_seconds)
        return refusals, logged

    def _lock(self, connection: Connection, name: str) -> _LockedLog | None:
        row = connection.execute(_LOCK_MATRIX, {"name": name}).first()
        if row is None:
            return None
        state = LogState(*row)
        if (key := (state.timeline, state.id, state.last_change)) not in self._kinds:
            if len(self._kinds) >= KINDS_KEPT:
                self._kinds.clear()
            newest = store.find_revision(connection, name)
            self._kinds[key] = newest.kind, set(newest.actions)
        return _LockedLog(state, *self._kinds[key])

    def _refusal(
        self, connection: Connection, batch: EventBatch, log: _LockedLog | None, records: dict[str, Record]
    ) -> Problem | None:
        if log is None:
            return not_found("matrix", batch.matrix)
        key = batch.idempotency.key and batch.idempotency.key_digest
        try:
            if key in records and not _is_void(connection, records[key].answer, log.state):
                records[key].require_same(batch.request_digest)
                return None
            batch.check_kind(log.kind)
            if not batch.actions <= log.actions and len(batch.actions | log.actions) > MOST_ACTIONS:
                raise Problem(
                    422, "too_many_actions", f"The matrix would have more than {MOST_ACTIONS} actions."
                )
            self._require_room(log)
        except Problem as refusal:
            return refusal.with_traceback(None)
        log.added += batch.entries
        log.actions |= batch.actions
        if key:
            records[key] = Record(batch.request_digest, {"events_of": log.state.id})
        return None

    def _require_room(self, log: _LockedLog) -> None:
        """Refuse events if the log is full.

        The last request may pass the limit, so none is too large ever to fit.
        """
        pending = log.state.logged + len(log.added) - log.state.folded
        if pending >= self._settings.max_pending_events:
            what = f"{pending} events of this matrix are waiting to join a revision"
            raise self._settings.over_limit("max_pending_events", what, 429)


def _is_void(connection: Connection, answer: dict[str, Any], state: LogState) -> bool:
    """Whether an idempotency record is of a deleted matrix.

    A new matrix of that name may get the events again.
    """
    matrix_id = answer.get("events_of", state.id)
    return matrix_id != state.id and find_log_state(connection, matrix_id) is None
