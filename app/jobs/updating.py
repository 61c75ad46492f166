"""Queueing the updates that `update_after` calls for. Every server checks, but each is queued only once."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from sqlalchemy import Connection, Row, exists, select, update

from app.errors import Problem
from app.jobs.kinds.training import UpdateBody
from app.jobs.queue.states import IS_OPEN
from app.jobs.submission import submit
from app.jobs.tables import jobs
from app.matrices.events.compactor import Compactor
from app.models import catalog
from app.models.following.backlog import Watermark, changes_since, trained_at
from app.models.tables import models
from app.repeating import log_failure, repeating
from app.settings import Settings
from app.storage.database import Database, now
from app.storage.idempotency import Idempotency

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
