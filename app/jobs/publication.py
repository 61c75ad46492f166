"""Ending a job that succeeded: deciding whether its version goes live, and storing it in one transaction."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from sqlalchemy import Connection, Row

from app.errors import Problem
from app.jobs import queue
from app.jobs.attempt import Attempt, NewVersions, plain
from app.jobs.choices import describe_choices
from app.jobs.inputs import PARTS, Inputs
from app.matrices.revisions.stored import StoredMatrix
from app.models import catalog
from app.models.catalog import StagedVersion, add_version, load_version, staged_version
from app.storage.chunks import BundleGone
from core.evaluation import (
    Challenge,
    challenge,
    challenge_lists,
    has_seen_ahead,
    refit_errors,
    steering_errors,
)
from core.metrics import METRICS
from core.version import Version

# The live version stays only if it is better by more than this, since newer data is worth something too.
MARGIN = 0.005
# Leaving out the live version's largest errors favours it, so its lead on the rest must be this large.
ORDINARY_MARGIN = 0.1
# NDCG is noisier than an error: two equally good rankers differ by about this much.
LIST_MARGIN = 0.02
# Two versions are unrelated if each side has less than this share of its ids in common.
RELATED = 0.05


@dataclass(frozen=True)
class Verdict:
    """Whether a job's new version goes live, and why."""

    promote: bool
    reason: str
    warnings: list[dict[str, str]] = field(default_factory=list)
    # The index, among the job's versions, of the one that the verdict is about.
    index: int = -1


def publish_report(attempt: Attempt, report: dict[str, Any]) -> None:
    """End a job that makes no version. Its result also names what it read."""
    entries, version = attempt.inputs["entries"], attempt.version
    about = {"matrix": entries.name, "revision": entries.number, "seconds": attempt.seconds}
    if version is not None:
        about |= {"model": version.model, "version": version.number}
    with attempt.finishing() as connection:
        queue.succeed(connection, attempt.claim, plain(report) | about, [])


class _LiveChanged(Exception):
    """Someone promoted, rolled back or pinned while the verdict was being reached."""


def publish_versions(attempt: Attempt, new: NewVersions) -> None:
    """Store a job's versions and end it. If the live version changes meanwhile, judge again."""
    attempt.announce("publish")
    database, versions = attempt.database, new.outcome.versions
    with ExitStack() as stack:
        staged = [stack.enter_context(staged_version(database, attempt.settings, each)) for each in versions]
        while True:
            with database.read() as connection:
                live = catalog.live_version(connection, attempt.model_id)
            verdict = judge(attempt, new, live)
            with suppress(_LiveChanged), attempt.finishing() as connection:
                if _live_state(catalog.live_version(connection, attempt.model_id)) != _live_state(live):
                    raise _LiveChanged
                return _commit(connection, attempt, staged, new, verdict)


def _live_state(live: Row[Any] | None) -> tuple[int, bool] | None:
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
        "chosen": describe_choices(last),
        "scale": last.training.scale,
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
    queue.succeed(connection, attempt.claim, plain(result), outcome.warnings + verdict.warnings)


def origin_of(attempt: Attempt, inputs: Inputs, parent: Row[Any] | None) -> dict[str, Any]:
    """Return the columns that record where a version came from.

    The summary is what the API shows. It holds names, since the matrices and the job may be deleted.
    """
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


def judge(attempt: Attempt, new: NewVersions, live: Row[Any] | None) -> Verdict:
    """Decide whether one of the job's versions replaces the live one."""
    asked, versions = attempt.claim.request["promote"], new.outcome.versions
    parent = attempt.version.number if attempt.version else None
    if not versions:
        return Verdict(False, f"No round improved on version {parent}, so no version was made.")
    if asked is False:
        return Verdict(False, "The request said not to promote.")
    if live is not None and live.pinned:
        return Verdict(False, f"Version {live.number} is live and pinned.")
    worse = new.outcome.worse if asked == "auto" else 0
    if worse == len(versions):
        assert new.parent is not None
        return Verdict(
            False,
            f"It is no better than its parent: {_errors_beside_parent(versions[-1], new.parent, parent)}",
        )
    verdict = _against_live(attempt, new, versions[-1 - worse], live)
    if worse and verdict.promote:
        reason = f"Refining did not help on validation, so the version before it is live. {verdict.reason}"
        return replace(verdict, reason=reason, index=-1 - worse)
    return verdict


def _against_live(attempt: Attempt, new: NewVersions, version: Version, live: Row[Any] | None) -> Verdict:
    if live is None:
        return Verdict(True, "The model had no live version.")
    parent = new.parent if attempt.version is not None and attempt.version.id == live.id else None
    try:
        current = parent or load_version(attempt.database, live)
        if attempt.claim.request["promote"] is True:
            verdict = Verdict(True, "The request said to promote.")
        elif _are_unrelated(version, current):
            advice = 'Train under another `model` name or, if it is meant, with "promote": true.'
            verdict = Verdict(False, f"It shares almost no ids with version {live.number}. {advice}")
        elif (spoiled := refit_errors(new.data, version, current, attempt.run)) and spoiled.live_leads_by(
            MARGIN
        ):
            errors = f"{METRICS[version.metric].label} is {spoiled.new:.5g} against {spoiled.live:.5g}"
            cause = "Entries in the test part have spoiled the refit"
            verdict = Verdict(
                False, f"{cause}: its {errors} for version {live.number}, on validation entries."
            )
        elif parent and new.beats_parent:
            verdict = Verdict(
                True, f"It improves on its parent: {_errors_beside_parent(version, parent, live.number)}"
            )
        else:
            verdict = _compare_on_validation(attempt, new, version, current, live)
    except Problem as problem:
        if problem.code != "corrupt_data" and not isinstance(problem, BundleGone):
            raise
        # Training again is how a damaged version is replaced, so it must not fail for that damage.
        return Verdict(True, f"Version {live.number} could not be read for a comparison.")
    return (
        replace(verdict, warnings=_lost_abilities(version, current, live.number))
        if verdict.promote
        else verdict
    )


def _compare_on_validation(
    attempt: Attempt, new: NewVersions, version: Version, current: Version, live: Row[Any]
) -> Verdict:
    """Compare the two on validation entries. The live version stays if it wins on errors or on lists."""
    source = None if live.revision_id is None else StoredMatrix.open(attempt.database, live.revision_id)
    if has_seen_ahead(new.data, version, current, source, attempt.run):
        seen = f"Version {live.number} trained on entries from this one's validation period"
        return Verdict(True, f"{seen}, so the two cannot be compared fairly.")
    verdicts = []
    if version.served.has_values and current.served.has_values:
        verdicts.append(
            _compare_errors(challenge(new.data, version, current, source, attempt.run), version, live.number)
        )
    if lists := challenge_lists(new.data, version, current, source, attempt.run):
        scores = f"NDCG is {lists.new:.4f} against {lists.live:.4f} for version {live.number}"
        scores += f", on {lists.rows} rows."
        lost = lists.live_leads_clearly and lists.new < lists.live * (1 - LIST_MARGIN)
        verdicts.append(
            Verdict(not lost, f"The live version's lists are better: {scores}" if lost else scores)
        )
    reasons = [each.reason for each in verdicts if not each.promote] or [each.reason for each in verdicts]
    nothing = f"There is nothing to compare it with version {live.number} on."
    return Verdict(all(each.promote for each in verdicts), " ".join(reasons) or nothing)


def _compare_errors(errors: Challenge, version: Version, live: int) -> Verdict:
    def scores(found: Challenge) -> str:
        figures = (
            f"{METRICS[version.metric].label} is {found.new:.5g} against {found.live:.5g} for version {live}"
        )
        return f"{figures}, on {found.entries} validation entries that neither trained on."

    if errors.new is None:
        return Verdict(True, f"There are no validation entries that version {live} has not trained on.")
    if errors.live_leads_by(MARGIN):
        return Verdict(False, f"The live version is more than {MARGIN:.1%} better: {scores(errors)}")
    if errors.ordinary and errors.ordinary.live_leads_by(ORDINARY_MARGIN):
        wild = f"Outlying values ({errors.entries - errors.ordinary.entries} in validation) swamp both errors"
        return Verdict(
            False, f"{wild}, and without them the live version is better: {scores(errors.ordinary)}"
        )
    reason = scores(errors)
    return Verdict(True, reason[0].upper() + reason[1:])


def _errors_beside_parent(version: Version, parent: Version, number: int | None) -> str:
    own, theirs, metric = steering_errors(version), steering_errors(parent), version.metric
    figures = f"{METRICS[metric].label} is {own[metric]:.5g}"
    # A version with no transform stores no relative error.
    figures += f" against {theirs[metric]:.5g} for version {number}" if metric in theirs else ""
    scaled = (
        " They were compared in units of each column's spread."
        if version.served.likelihood.per_column and metric != "relative"
        else ""
    )
    return f"{figures}, on {own['entries']} validation entries.{scaled}"


def _are_unrelated(version: Version, live: Version) -> bool:
    return all(
        (own.ids.find_hashes(old.ids.hashes) >= 0).sum() < RELATED * min(len(own.ids), len(old.ids))
        for own, old in zip(version.served.sides, live.served.sides, strict=True)
    )


def _lost_abilities(version: Version, live: Version, number: int) -> list[dict[str, str]]:
    """Return warnings about what clients of the live version lose when it is replaced."""
    if version.served.has_values or not live.served.has_values:
        return []
    detail = f"Version {number} predicted values, and this one can only rank."
    return [{"code": "values_dropped", "detail": detail}]
