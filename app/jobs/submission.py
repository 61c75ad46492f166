"""Queueing jobs: those that a request asks for, and the updates that `update_after` calls for.

Whatever can be refused is refused here, and not minutes later. Every server checks for updates that are due,
but each is queued only once.
"""

import json
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from sqlalchemy import Connection, Row, exists, func, select, update

from app.background import log_failure, repeating
from app.errors import Problem
from app.jobs import queue
from app.jobs.inputs import Inputs, hold_attributes, hold_inputs
from app.jobs.kinds import KINDS
from app.jobs.kinds.training import UpdateBody
from app.jobs.queue import IS_OPEN, job_queued
from app.jobs.tables import jobs
from app.matrices.events.compactor import Compactor
from app.matrices.events.log import find_log_state
from app.models import catalog
from app.models.following.backlog import Watermark, changes_since, trained_at
from app.models.tables import models
from app.processes.budget import job_too_large, over_memory, shared_limit
from app.settings import Settings
from app.storage.database import Database, lock, now
from app.storage.idempotency import Idempotency


class _PendingEvents(Exception):
    """Raised with the names of the matrices that have events which are in no revision yet."""


def submit(
    database: Database,
    settings: Settings,
    idempotency: Idempotency,
    kind: str,
    name: str,
    request: dict[str, Any],
    catch_up: Callable[..., None] | None = None,
) -> Row[Any]:
    """Queue a job. `name` is the matrix or the model in the path, and `request` the body with its defaults.

    If the job would read matrices that have pending events, `catch_up` is first called with their names, to
    make revisions of those events.
    """
    enqueue = partial(_enqueue, database, settings, idempotency, kind, name, request)
    if catch_up:
        try:
            return enqueue(allow_behind=False)
        except _PendingEvents as behind:
            catch_up(*behind.args)
    return enqueue(allow_behind=True)


def _enqueue(
    database: Database,
    settings: Settings,
    idempotency: Idempotency,
    kind: str,
    name: str,
    request: dict[str, Any],
    allow_behind: bool,
) -> Row[Any]:
    work = KINDS[kind](request, settings)
    work.check()
    # The digest includes the key, which is not stored, so that it cannot confirm a guessed erased id.
    content = json.dumps([idempotency.key, request], sort_keys=True)
    with database.write() as connection:
        if (earlier := idempotency.replay(connection, content)) is not None:
            return queue.find_job(connection, earlier["job"])
        lock(connection, "queue")
        queued = connection.scalar(select(func.count()).where(jobs.c.state == "queued")) or 0
        if queued >= settings.max_queued_jobs:
            raise settings.over_limit("max_queued_jobs", f"{queued} jobs are queued", status=429)
        sources = work.find_sources(connection, name)
        if not allow_behind and (behind := _with_pending_events(connection, sources.inputs)):
            raise _PendingEvents(*behind)
        entries, parent = sources.inputs["entries"], sources.version.manifest if sources.version else None
        job = queue.add_job(
            connection,
            kind,
            sources.request,
            matrix=entries.name,
            model=sources.model.name if sources.model else None,
            model_id=sources.model.id if sources.model else None,
            version_id=sources.version.id if sources.version else None,
        )
        hold_inputs(connection, job.id, sources.inputs)
        attributes = hold_attributes(connection, job.id, entries) if work.learns else {}
        if (needed := work.total_bytes(entries, parent, attributes)) > (limit := shared_limit(settings)):
            raise over_memory(job_too_large("needs about", needed, limit), limit)
        idempotency.record(connection, content, {"job": job.public_id})
    job_queued.send()
    return job


def _with_pending_events(connection: Connection, inputs: Inputs) -> list[str | None]:
    heads = ((each, find_log_state(connection, each.matrix_id)) for each in inputs.values() if each.matrix_id)
    return [
        each.name
        for each, head in heads
        if head and head.revision == each.number and head.logged > head.folded
    ]


# After two updates in a row that did not go live, the next one waits. The pause doubles with each miss.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 30, 3600
KEY_SECONDS = 3600
# The queue is full, or the database is down. The next check tries again.
TEMPORARY_STATUSES = (429, 503)

_CANDIDATES = select(models, now().label("now")).where(
    models.c.follow.is_not(None), ~models.c.pinned, ~exists().where(jobs.c.model_id == models.c.id, IS_OPEN)
)


def updating(database: Database, settings: Settings, compactor: Compactor) -> AbstractContextManager[object]:
    look = partial(_queue_updates, database, settings, compactor.catch_up_blocking)
    return repeating("queueing of updates", 2 * settings.refresh_seconds, look)


def _queue_updates(database: Database, settings: Settings, catch_up: Callable[..., None]) -> None:
    with database.read() as connection:
        due = [(model, _next_update(connection, model)) for model in connection.execute(_CANDIDATES).all()]
    for model, attempt in due:
        try:
            if attempt:
                _queue(database, settings, catch_up, model, attempt)
        except Exception as error:  # One model's trouble must not hold up the others.
            log_failure(f"update of model {model.name!r}", error)


def _next_update(connection: Connection, model: Row[Any]) -> dict[str, Any] | None:
    """If an update is due, return what to store as the model's `last_update`.

    Entries that the last update saw do not count as new.
    """
    bounds, last = model.follow["update_after"], model.last_update
    live = catalog.live_version(connection, model.id) if bounds else None
    if live is None or (mark := trained_at(connection, live)) is None:
        return None
    since, misses = live.created_at, 0
    if last:
        ended = connection.scalar(select(jobs.c.finished_at).where(jobs.c.public_id == last["job"]))
        since = max(since, ended or last["at"])
        misses = last["misses"] + 1 if last["version_id"] == live.id else 0
        if (seen := Watermark(*last["mark"])).matrix_id == mark.matrix_id:
            mark = max(mark, seen)
    (count, present), waited = changes_since(connection, mark), model.now - since
    passed = count >= (bounds["entries"] or math.inf) or waited >= (bounds["seconds"] or math.inf)
    pause = min(FIRST_PAUSE_SECONDS * 2 ** min(misses - 2, 20), LONGEST_PAUSE_SECONDS) if misses > 1 else 0
    if not count or not passed or waited < pause:
        return None
    number = last["number"] + 1 if last else 1
    return {"number": number, "at": model.now, "version_id": live.id, "misses": misses, "mark": present}


def _queue(
    database: Database,
    settings: Settings,
    catch_up: Callable[..., None],
    model: Row[Any],
    attempt: dict[str, Any],
) -> None:
    # Servers that find the same update due send the same key. No header can hold a line break.
    key = Idempotency(f"follow\n{model.id}\n{attempt['number']}", "update_after", KEY_SECONDS)
    try:
        job = submit(database, settings, key, "update", model.name, UpdateBody().model_dump(), catch_up)
        attempt |= {"job": job.public_id}
    except Problem as problem:
        if problem.status in TEMPORARY_STATUSES:
            return
        attempt |= {"job": None, "refusal": problem.detail}
    with database.write() as connection:
        catalog.lock_model(connection, model.name)
        own = models.c.id == model.id
        if connection.scalar(select(models.c.last_update).where(own)) == model.last_update:
            connection.execute(update(models).where(own).values(last_update=attempt))
