"""Whether a job's new version goes live, and why."""

from dataclasses import dataclass, field, replace
from typing import Any

from sqlalchemy import Row

from app.errors import Problem
from app.jobs.queue.attempt import Attempt, NewVersions
from app.matrices.revisions.stored import StoredMatrix
from app.models.store import load_version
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
# Leaving out what the live version misses wildly favours it, so its lead on the rest must be this large.
ORDINARY_MARGIN = 0.1
# NDCG is noisier than an error: two equally good rankers differ by about this much.
LIST_MARGIN = 0.02
# Two versions are unrelated if each side has less than this share of its ids in common.
RELATED = 0.05


@dataclass(frozen=True)
class Verdict:
    promote: bool
    reason: str
    warnings: list[dict[str, str]] = field(default_factory=list)
    # Which of the job's versions it is about.
    index: int = -1


def judge(attempt: Attempt, new: NewVersions, live: Row[Any] | None) -> Verdict:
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
        return Verdict(False, f"It is no better than its parent: {_beside(versions[-1], new.parent, parent)}")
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
        rival = parent or load_version(attempt.database, live)
        if attempt.claim.request["promote"] is True:
            verdict = Verdict(True, "The request said to promote.")
        elif _are_unrelated(version, rival):
            advice = 'Train under another `model` name or, if it is meant, with "promote": true.'
            verdict = Verdict(False, f"It shares almost no ids with version {live.number}. {advice}")
        elif (spoiled := refit_errors(new.data, version, rival, attempt.run)) and spoiled.live_leads_by(
            MARGIN
        ):
            errors = f"{METRICS[version.metric].label} is {spoiled.new:.5g} against {spoiled.live:.5g}"
            cause = "Entries in the test part have spoiled the refit"
            verdict = Verdict(
                False, f"{cause}: its {errors} for version {live.number}, on validation entries."
            )
        elif parent and new.beats_parent:
            verdict = Verdict(True, f"It improves on its parent: {_beside(version, parent, live.number)}")
        else:
            verdict = _contest(attempt, new, version, rival, live)
    except Problem as problem:
        if problem.code != "corrupt_data" and not isinstance(problem, BundleGone):
            raise
        # Training again is how a damaged version is replaced, so it must not fail for that damage.
        return Verdict(True, f"Version {live.number} could not be read for a comparison.")
    return replace(verdict, warnings=_losses(version, rival, live.number)) if verdict.promote else verdict


def _contest(attempt: Attempt, new: NewVersions, version: Version, rival: Version, live: Row[Any]) -> Verdict:
    """The live version stays if it wins on errors, or on lists."""
    source = None if live.revision_id is None else StoredMatrix.open(attempt.database, live.revision_id)
    if has_seen_ahead(new.data, version, rival, source, attempt.run):
        seen = f"Version {live.number} trained on entries from this one's validation period"
        return Verdict(True, f"{seen}, so the two cannot be compared fairly.")
    verdicts = []
    if version.served.has_values and rival.served.has_values:
        verdicts.append(
            _weigh(challenge(new.data, version, rival, source, attempt.run), version, live.number)
        )
    if lists := challenge_lists(new.data, version, rival, source, attempt.run):
        scores = f"NDCG is {lists.new:.4f} against {lists.live:.4f} for version {live.number}"
        scores += f", on {lists.rows} rows."
        lost = lists.live_leads_clearly and lists.new < lists.live * (1 - LIST_MARGIN)
        verdicts.append(
            Verdict(not lost, f"The live version's lists are better: {scores}" if lost else scores)
        )
    reasons = [each.reason for each in verdicts if not each.promote] or [each.reason for each in verdicts]
    nothing = f"There is nothing to compare it with version {live.number} on."
    return Verdict(all(each.promote for each in verdicts), " ".join(reasons) or nothing)


def _weigh(errors: Challenge, version: Version, live: int) -> Verdict:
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


def _beside(version: Version, parent: Version, number: int | None) -> str:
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


def _losses(version: Version, live: Version, number: int) -> list[dict[str, str]]:
    """What clients of the live version lose by its replacement."""
    warnings = {}
    if live.ranking and not version.ranking:
        warnings["ranker_dropped"] = (
            f"Version {number} had a ranker and this one has none, so lists are now by value. To keep them "
            'by relevance, train with "ranking": {}.'
        )
    if live.served.has_values and not version.served.has_values:
        warnings["values_dropped"] = f"Version {number} predicted values, and this one can only rank."
    return [{"code": code, "detail": detail} for code, detail in warnings.items()]
