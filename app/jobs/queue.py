"""The queue, with every change of a job's state.

Each change is one guarded statement, so only one of two racing changes lands.
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    String,
    cast,
    delete,
    exists,
    func,
    insert,
    select,
    update,
)

from app.background import Signal
from app.errors import not_found
from app.jobs.tables import FINAL_STATES, OPEN_STATES, job_attributes, job_history, job_inputs, jobs
from app.models.catalog import lock_model
from app.models.tables import models
from app.storage.database import Database, now

IS_OPEN = jobs.c.state.in_(OPEN_STATES)
_LAPSED = (jobs.c.state == "running") & (jobs.c.lease_until < now())
_RUNNABLE = (jobs.c.state == "queued") | _LAPSED


class ClaimLost(Exception):
    """The job was cancelled, or another attempt has taken it over. This attempt must write nothing more."""


@dataclass(frozen=True)
class Claim:
    """One attempt's right to a job. The token is made for this attempt, and every write checks it."""

    job_id: int
    public_id: str
    kind: str
    model: str | None
    attempt: int
    token: str
    request: dict[str, Any]

    @property
    def held(self) -> ColumnElement[bool]:
        """The SQL condition that this attempt still has the job."""
        return (jobs.c.id == self.job_id) & (jobs.c.state == "running") & (jobs.c.token == self.token)


def find_job(connection: Connection, public_id: str) -> Row[Any]:
    job = connection.execute(select(jobs).where(jobs.c.public_id == public_id)).first()
    if job is None:
        raise not_found("job", public_id)
    return job


def count_by_state(connection: Connection) -> dict[str, int]:
    counted = connection.execute(select(jobs.c.state, func.count()).group_by(jobs.c.state))
    return dict.fromkeys(OPEN_STATES + FINAL_STATES, 0) | {state: count for state, count in counted}


def add_job(connection: Connection, kind: str, request: dict[str, Any], **columns: Any) -> Row[Any]:
    fresh = {"state": "queued", "attempt": 0, "steps": 0, "warnings": [], "created_at": now()}
    return connection.execute(
        insert(jobs)
        .values(public_id=secrets.token_hex(12), kind=kind, request=request, **fresh, **columns)
        .returning(jobs)
    ).one()


def any_runnable(database: Database) -> bool:
    with database.read() as connection:
        return connection.scalar(select(jobs.c.id).where(_RUNNABLE).limit(1)) is not None


def claim_next(database: Database, lease_seconds: float, attempts: int) -> Claim | None:
    """Take the oldest job that may run: one that is queued or has lapsed, with no older job on its model.

    An erasure runs alone, since a job beside it could publish a version that has the ids.
    """
    older = jobs.alias("older")
    clashes = (older.c.model_id == jobs.c.model_id) | (older.c.kind == "erase") | (jobs.c.kind == "erase")
    blocked = exists().where(clashes, older.c.id < jobs.c.id, older.c.state.in_(OPEN_STATES))
    candidates = select(jobs.c.id, jobs.c.state, jobs.c.attempt, jobs.c.model).where(_RUNNABLE, ~blocked)
    while True:
        # It reads first, so that an idle worker never takes SQLite's write lock.
        with database.read() as connection:
            first = connection.execute(candidates.order_by(jobs.c.id).limit(1)).first()
        if first is None:
            return None
        if first.state == "queued" or first.attempt < attempts:
            break
        lapse = f"its lease lapsed, on attempt {first.attempt} of {attempts}"
        error = {"code": "worker_lost", "detail": f"Its worker died or stalled, and {lapse}."}
        spent = (jobs.c.id == first.id) & _LAPSED & (jobs.c.attempt >= attempts)
        with database.write() as connection:
            _end(connection, first.model, spent, state="failed", error=error)
    with database.write() as connection:
        job_id = connection.scalar(
            candidates.where((jobs.c.state == "queued") | (jobs.c.attempt < attempts))
            .order_by(jobs.c.id)
            .limit(1)
            .with_for_update(skip_locked=True, of=jobs)
        )
        if job_id is None:
            return None
        job = connection.execute(
            update(jobs)
            .where(jobs.c.id == job_id)
            .values(
                state="running",
                attempt=jobs.c.attempt + 1,
                token=secrets.token_hex(16),
                lease_until=now() + lease_seconds,
                started_at=func.coalesce(jobs.c.started_at, now()),
                progress=None,
                warnings=[],
            )
            .returning(jobs)
        ).one()
        connection.execute(delete(job_history).where(job_history.c.job_id == job_id))
    return Claim(job.id, job.public_id, job.kind, job.model, job.attempt, job.token, job.request)


def warn_queued(database: Database, code: str, detail: str) -> None:
    """Add a warning to each queued job that has none, to say why it waits. Claiming the job clears it."""
    unwarned = select(jobs.c.id).where(jobs.c.state == "queued", cast(jobs.c.warnings, String) == "[]")
    with database.read() as connection:
        if connection.scalar(unwarned.limit(1)) is None:
            return
    with database.write() as connection:
        which = jobs.c.id.in_(unwarned.with_for_update(skip_locked=True))
        connection.execute(update(jobs).where(which).values(warnings=[{"code": code, "detail": detail}]))


def is_held(connection: Connection, claim: Claim) -> bool:
    return connection.scalar(select(jobs.c.id).where(claim.held)) is not None


def amend(connection: Connection, claim: Claim, **columns: Any) -> Row[Any]:
    """Change a running job. On Postgres this also locks its row until the transaction ends."""
    job = connection.execute(update(jobs).where(claim.held).values(**columns).returning(jobs)).first()
    if job is None:
        raise ClaimLost
    return job


def record_progress(
    connection: Connection, claim: Claim, progress: dict[str, Any], points: Sequence[dict[str, Any]]
) -> None:
    """Store the progress and the new points. Their numbers rise across attempts, so cursors stay valid."""
    steps = amend(connection, claim, progress=progress, steps=jobs.c.steps + len(points)).steps
    numbered = enumerate(points, steps - len(points) + 1)
    if points:
        rows = [{"job_id": claim.job_id, "number": number, "point": point} for number, point in numbered]
        connection.execute(insert(job_history), rows)


def requeue(connection: Connection, claim: Claim, use_attempt: bool) -> None:
    attempt = claim.attempt if use_attempt else claim.attempt - 1
    amend(connection, claim, state="queued", attempt=attempt, token=None, lease_until=None, progress=None)


def succeed(
    connection: Connection, claim: Claim, result: dict[str, Any], warnings: list[dict[str, str]]
) -> None:
    """End the job. Call it in the transaction that publishes, which a lost claim then rolls back."""
    if not _end(connection, claim.model, claim.held, state="succeeded", result=result, warnings=warnings):
        raise ClaimLost


def fail(connection: Connection, claim: Claim, code: str, detail: str) -> None:
    if not _end(connection, claim.model, claim.held, state="failed", error={"code": code, "detail": detail}):
        raise ClaimLost


def cancel(connection: Connection, public_id: str, error: dict[str, str] | None = None) -> Row[Any]:
    """Cancel a job at once. Its worker finds out within a moment, and can publish nothing meanwhile."""
    job = find_job(connection, public_id)
    _end(connection, job.model, (jobs.c.id == job.id) & IS_OPEN, state="cancelled", error=error)
    return find_job(connection, public_id)


def cancel_model_jobs(connection: Connection, model: Row[Any]) -> None:
    error = {"code": "model_deleted", "detail": f"Model {model.name!r} was deleted."}
    _end(connection, model.name, (jobs.c.model_id == model.id) & IS_OPEN, state="cancelled", error=error)


def _end(connection: Connection, model: str | None, which: ColumnElement[bool], **columns: Any) -> bool:
    """Give the matching jobs a final state and release their inputs. Returns whether any matched."""
    if model is not None:
        lock_model(connection, model)
    ending = update(jobs).where(which).values(finished_at=now(), token=None, lease_until=None, **columns)
    ended = connection.execute(ending.returning(jobs.c.id, jobs.c.model_id)).all()
    for job in ended:
        for held in (job_inputs, job_attributes):
            connection.execute(delete(held).where(held.c.job_id == job.id))
    if ended and model is not None:
        # A model is made when its first job is queued. It is deleted if it never got a version.
        awaited = exists().where(jobs.c.model_id == ended[0].model_id, IS_OPEN)
        connection.execute(
            delete(models).where(models.c.id == ended[0].model_id, models.c.last_version == 0, ~awaited)
        )
    return bool(ended)


# These wake threads in this process, which only saves time. Other processes find out by polling.
job_queued: Signal[[]] = Signal()
job_ended: Signal[[]] = Signal()
