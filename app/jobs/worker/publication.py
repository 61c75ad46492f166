"""Storing a job's versions, making one live if it should be, and ending the job: all in one commit."""

from contextlib import ExitStack, suppress
from typing import Any

from sqlalchemy import Connection, Row

from app.jobs.queue import states
from app.jobs.queue.attempt import Attempt, NewVersions, plain
from app.jobs.queue.inputs import PARTS, Inputs
from app.jobs.worker.promotion import Verdict, judge
from app.jobs.worker.unheeded import unheeded_warnings
from app.models import catalog
from app.models.store import StagedVersion, add_version, staged_version


def publish_report(attempt: Attempt, report: dict[str, Any]) -> None:
    """End a job that makes no version. Its result also names what it read."""
    entries, version = attempt.inputs["entries"], attempt.version
    about = {"matrix": entries.name, "revision": entries.number, "seconds": attempt.seconds}
    if version is not None:
        about |= {"model": version.model, "version": version.number}
    with attempt.finishing() as connection:
        states.succeed(connection, attempt.claim, plain(report) | about, [])


class _LiveChanged(Exception):
    """Someone promoted, rolled back or pinned while the verdict was being reached."""


def publish_versions(attempt: Attempt, new: NewVersions) -> None:
    attempt.announce("publish")
    database, versions = attempt.database, new.outcome.versions
    with ExitStack() as stack:
        staged = [stack.enter_context(staged_version(database, attempt.settings, each)) for each in versions]
        while True:
            with database.read() as connection:
                live = catalog.live_version(connection, attempt.model_id)
            verdict = judge(attempt, new, live)
            with suppress(_LiveChanged), attempt.finishing() as connection:
                if _standing(catalog.live_version(connection, attempt.model_id)) != _standing(live):
                    raise _LiveChanged
                return _commit(connection, attempt, staged, new, verdict)


def _standing(live: Row[Any] | None) -> tuple[int, bool] | None:
    return None if live is None else (live.id, live.pinned)


def _commit(
    connection: Connection, attempt: Attempt, staged: list[StagedVersion], new: NewVersions, verdict: Verdict
) -> None:
    origin = origin_of(attempt, attempt.inputs, attempt.version)
    number = attempt.version.number if attempt.version else None
    numbers = []
    for version in staged:
        number = add_version(connection, attempt.model_id, version, parent=number, **origin)
        numbers.append(number)
    outcome = new.outcome
    last = outcome.versions[verdict.index] if staged else new.parent
    assert last is not None
    if verdict.promote:
        number = numbers[verdict.index]
        catalog.set_live(connection, attempt.model_id, number, pinned=False)
    result = {
        "model": attempt.claim.model,
        "version": number,
        "versions": numbers,
        "improved_on_parent": outcome.improved_on_parent,
        "seconds": attempt.seconds,
        "promoted": verdict.promote,
        "promotion_reason": verdict.reason,
        "transform": last.training.transform,
        "metric": last.metric,
        "refitted": last.refitted,
        "trained_entries": last.trained_entries,
        "metrics": last.metrics,
        "baseline": last.baseline,
        "ranking": last.ranking,
        "table": last.filler and last.filler.report,
        "left_out": outcome.left_out,
    }
    warnings = []
    if attempt.claim.kind == "train":
        warnings += unheeded_warnings(attempt.inputs["entries"], attempt.claim.request, last)
    states.succeed(connection, attempt.claim, plain(result), warnings + outcome.warnings + verdict.warnings)


def origin_of(attempt: Attempt, inputs: Inputs, parent: Row[Any] | None) -> dict[str, Any]:
    """The summary is what the API shows. It holds names, since the matrices and the job may be deleted."""
    split = dict(parent.summary.get("split", {})) if parent else {}
    for part in PARTS:
        if part in inputs and inputs[part].name is not None:
            split[part] = {"matrix": inputs[part].name, "revision": inputs[part].number}
    entries = inputs["entries"]
    summary = {
        "job": attempt.claim.public_id,
        "matrix": entries.name,
        "revision": entries.number,
        "split": split,
    }
    given = {f"{part}_revision_id": inputs[part].id for part in PARTS if part in inputs}
    return {"summary": summary, "revision_id": entries.id, **given}
