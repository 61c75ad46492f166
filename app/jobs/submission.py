"""From a request to a queued job. Whatever can be refused is refused here, and not minutes later."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, func, select

from app.errors import Problem
from app.jobs import queue
from app.jobs.inputs import (
    PARTS,
    Inputs,
    held_inputs,
    hold_inputs,
    newest_inputs,
    parent_inputs,
    split_inputs,
)
from app.jobs.memory import memory_share, needed_bytes, too_large
from app.jobs.signals import job_queued
from app.jobs.tables import jobs
from app.matrices import store
from app.models import catalog
from app.settings import Settings
from app.storage.database import Database, lock
from app.storage.idempotency import Idempotency
from core.algorithms import REFINERS, TRAINERS
from core.errors import EngineError

Request = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    request: Request
    inputs: Inputs
    model: Row[Any] | None = None
    # Only when the request names it. Otherwise the job takes the live one when it first starts.
    version: Row[Any] | None = None


def submit(
    database: Database, settings: Settings, idempotency: Idempotency, kind: str, name: str, request: Request
) -> Row[Any]:
    """`name` is the matrix or the model in the path. `request` is the body, with its defaults."""
    _check_recipes(settings, kind, request)
    content = json.dumps(request, sort_keys=True)
    with database.write() as connection:
        if (earlier := idempotency.replay(connection, content)) is not None:
            return queue.find_job(connection, earlier["job"])
        lock(connection, "queue")
        if (
            queued := connection.scalar(select(func.count()).where(jobs.c.state == "queued")) or 0
        ) >= settings.max_queued_jobs:
            raise settings.over_limit("max_queued_jobs", f"{queued} jobs are queued", status=429)
        plan = _PLANNERS[kind](connection, kind, name, request)
        if plan.version is not None or kind in ("train", "compare"):
            manifest = plan.version.manifest if plan.version else None
            needed = needed_bytes(settings, kind, plan.request, plan.inputs["entries"], manifest)
            if needed > memory_share(settings):
                raise too_large(needed, memory_share(settings))
        job = queue.add_job(
            connection,
            kind,
            plan.request,
            matrix=plan.inputs["entries"].name,
            model=plan.model.name if plan.model else None,
            model_id=plan.model.id if plan.model else None,
            version_id=plan.version.id if plan.version else None,
        )
        hold_inputs(connection, job.id, plan.inputs)
        idempotency.record(connection, content, {"job": job.public_id})
    job_queued.send()
    return job


def _check_recipes(settings: Settings, kind: str, request: Request) -> None:
    """What no one field's bounds can say."""
    if "split" in request:
        parts = [request["split"][part] for part in PARTS]
        if sum(part for part in parts if not isinstance(part, dict)) >= 1:
            raise Problem(422, "invalid_request", "split: validation and test leave no entries to train on.")
        if kind == "compare" and not any(parts):
            raise Problem(422, "invalid_request", "split: a comparison needs validation or test entries.")
    for recipe in request.get("recipes", [request]):
        if recipe.get("factors", 0) > settings.max_factors:
            raise settings.over_limit("max_factors", f"factors is {recipe['factors']}")
        for stage in (recipe, recipe.get("refine")):
            if stage and "algorithm" in stage:
                _check_options(stage)


def _check_options(stage: Mapping[str, Any]) -> None:
    try:
        (TRAINERS | REFINERS)[stage["algorithm"]].resolve(stage["options"])
    except EngineError as error:
        raise Problem(422, "invalid_request", f"options: {error.detail}") from None


def _plan_on_matrix(connection: Connection, kind: str, name: str, request: Request) -> Plan:
    model = None
    if kind == "train":
        model = catalog.ensure_model(connection, request["model"] or name)
        request = request | {"model": model.name}
    entries = store.find_revision(connection, name, request["revision"], lock=True)
    return Plan(
        request | {"revision": entries.number}, split_inputs(connection, entries, request["split"]), model
    )


def _plan_on_model(connection: Connection, kind: str, name: str, request: Request) -> Plan:
    catalog.lock_model(connection, name)
    model = catalog.find_model(connection, name)
    named = None if request["version"] is None else catalog.find_version(connection, name, request["version"])
    training = None if named else _last_open_training(connection, model.id)
    if named is None and training is None and model.live_version is None:
        raise Problem(
            409, "no_live_version", f"Model {name!r} has no live version. Name one, or promote one."
        )
    if kind == "evaluate":
        entries = store.find_revision(connection, request["matrix"], request["revision"], lock=True)
        return Plan(request | {"revision": entries.number}, {"entries": entries}, model, named)
    if training is not None:
        # That job's version is the likeliest to be live when this one starts.
        inputs = held_inputs(connection, training)
        inputs = newest_inputs(connection, inputs) if kind == "update" else inputs
    else:
        inputs = parent_inputs(connection, named or catalog.find_version(connection, name), kind)
    return Plan(request, inputs, model, named)


def _last_open_training(connection: Connection, model_id: int) -> int | None:
    return connection.scalar(
        select(func.max(jobs.c.id)).where(jobs.c.model_id == model_id, jobs.c.kind == "train", queue.IS_OPEN)
    )


_PLANNERS: dict[str, Callable[[Connection, str, str, Request], Plan]] = {
    "train": _plan_on_matrix,
    "compare": _plan_on_matrix,
    "refine": _plan_on_model,
    "update": _plan_on_model,
    "evaluate": _plan_on_model,
}
