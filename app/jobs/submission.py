"""Turning a request into a queued job. Whatever can be refused is refused here, and not minutes later."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from sqlalchemy import Connection, Row, func, select

from app.jobs.kinds import KINDS
from app.jobs.queue import states
from app.jobs.queue.held_attributes import Inputs, hold_attributes, hold_inputs
from app.jobs.queue.signals import job_queued
from app.jobs.tables import jobs
from app.matrices.events.log import find_log_state
from app.processes.budget import job_too_large, over_memory, shared_limit
from app.settings import Settings
from app.storage.database import Database, lock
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
            return states.find_job(connection, earlier["job"])
        lock(connection, "queue")
        queued = connection.scalar(select(func.count()).where(jobs.c.state == "queued")) or 0
        if queued >= settings.max_queued_jobs:
            raise settings.over_limit("max_queued_jobs", f"{queued} jobs are queued", status=429)
        sources = work.find_sources(connection, name)
        if not allow_behind and (behind := _with_pending_events(connection, sources.inputs)):
            raise _PendingEvents(*behind)
        entries, parent = sources.inputs["entries"], sources.version.manifest if sources.version else None
        job = states.add_job(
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
