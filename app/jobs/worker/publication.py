"""Storing a job's versions, deciding whether the last goes live, and ending the job: all in one commit."""

from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Row

from app.errors import Problem
from app.jobs.queue import states
from app.jobs.queue.attempt import Attempt, NewVersions, plain
from app.jobs.queue.inputs import PARTS
from app.matrices.revisions.stored import StoredMatrix
from app.models import catalog
from app.models.store import StagedVersion, add_version, load_version, staged_version
from app.storage.chunks import BundleGone
from core.evaluation import Challenge, challenge
from core.pipeline import Outcome
from core.split import Data
from core.version import Version

# The live version stays only if it is better by more than this, since newer data is worth something too.
MARGIN = 0.005


class Verdict(NamedTuple):
    promote: bool
    reason: str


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
    last = versions[-1] if versions else new.parent
    assert last is not None
    with ExitStack() as stack:
        staged = [stack.enter_context(staged_version(database, attempt.settings, each)) for each in versions]
        while True:
            with database.read() as connection:
                live = catalog.live_version(connection, attempt.model_id)
            verdict = _judge(attempt, new, last, live) if staged else None
            with suppress(_LiveChanged), attempt.finishing() as connection:
                if _standing(catalog.live_version(connection, attempt.model_id)) != _standing(live):
                    raise _LiveChanged
                return _commit(connection, attempt, staged, new.outcome, last, verdict)


def _standing(live: Row[Any] | None) -> tuple[int, bool] | None:
    return None if live is None else (live.id, live.pinned)


def _commit(
    connection: Connection,
    attempt: Attempt,
    staged: list[StagedVersion],
    outcome: Outcome,
    last: Version,
    verdict: Verdict | None,
) -> None:
    origin = _origin(attempt)
    number = attempt.version.number if attempt.version else None
    numbers = []
    for version in staged:
        number = add_version(connection, attempt.model_id, version, parent=number, **origin)
        numbers.append(number)
    verdict = verdict or Verdict(False, f"No round improved on version {number}, so no version was made.")
    if verdict.promote:
        catalog.set_live(connection, attempt.model_id, numbers[-1], pinned=False)
    result = {
        "model": attempt.claim.model,
        "version": number,
        "versions": numbers,
        "improved_on_parent": outcome.improved_on_parent,
        "seconds": attempt.seconds,
        "promoted": verdict.promote,
        "promotion_reason": verdict.reason,
        "refitted": last.refitted,
        "trained_entries": last.trained_entries,
        "metrics": last.metrics,
        "baseline": last.baseline,
    }
    states.succeed(connection, attempt.claim, plain(result), list(outcome.warnings))


def _origin(attempt: Attempt) -> dict[str, Any]:
    """The summary is what the API shows. It holds names, since the matrices and the job may be deleted."""
    inputs = attempt.inputs
    split = dict(attempt.version.summary["split"]) if attempt.version else {}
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


def _judge(attempt: Attempt, new: NewVersions, last: Version, live: Row[Any] | None) -> Verdict:
    asked, metric = attempt.claim.request["promote"], last.metric.upper()
    if asked is False:
        return Verdict(False, "The request said not to promote.")
    if live is None:
        return Verdict(True, "The model had no live version.")
    if live.pinned:
        return Verdict(False, f"Version {live.number} is live and pinned.")
    if asked is True:
        return Verdict(True, "The request said to promote.")
    from_live = attempt.version is not None and attempt.version.id == live.id
    if from_live and new.beats_parent:
        return Verdict(True, f"It improves on its parent, version {live.number}, in validation {metric}.")
    try:
        rival = new.parent if from_live and new.parent else load_version(attempt.database, live)
        errors = _challenge(attempt, new.data, last, rival, live.revision_id)
    except Problem as problem:
        if problem.code != "corrupt_data" and not isinstance(problem, BundleGone):
            raise
        # Training again is how a damaged version is replaced, so it must not fail for that damage.
        return Verdict(True, f"Version {live.number} could not be read for a comparison.")
    if errors.new is None or errors.live is None:
        return Verdict(
            True, f"There are no validation entries that version {live.number} has not trained on."
        )
    scores = (
        f"{metric} is {errors.new:.5g} against {errors.live:.5g} for version {live.number}, "
        f"on {errors.entries} validation entries that neither trained on."
    )
    if errors.live < errors.new * (1 - MARGIN):
        return Verdict(False, f"The live version is more than {MARGIN:.1%} better: {scores}")
    return Verdict(True, scores)


def _challenge(
    attempt: Attempt, data: Data, new: Version, live: Version, revision_id: int | None
) -> Challenge:
    same_parts = (
        revision_id == attempt.inputs["entries"].id
        and data.validation is None
        and new.training.split == live.training.split
        and np.array_equal(new.kept, live.kept)
    )
    if same_parts and new.training.split.validation and "validation" in new.metrics:
        # Both were scored on these very entries, so there is no need to read the matrix again.
        ours, theirs = new.metrics["validation"], live.metrics["validation"]
        return Challenge(ours[new.metric], theirs[new.metric], int(ours["entries"]))
    source = None if revision_id is None else StoredMatrix.open(attempt.database, revision_id)
    return challenge(data, new, live, source, attempt.run)
