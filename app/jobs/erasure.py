"""Erasing ids from a matrix and from everything that was made of it.

The ids first leave the newest revision, as in any removal. `IdFinder` then finds the older revisions and the
versions that have them. Each live version among those is trained again from scratch, on a copy of its own
revision without the ids. So it keeps none of their influence, and a model that was rolled back does not take
in the entries that it was rolled back from. Last, `commit` swaps and deletes everything in one transaction.
"""

import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, or_, select, update

from app.errors import Problem
from app.jobs import queue
from app.jobs.attempt import Attempt, open_data
from app.jobs.inputs import (
    Inputs,
    drop_unused_attributes,
    held_attributes,
    held_inputs,
    hold_attributes,
    hold_inputs,
    version_inputs,
)
from app.jobs.publication import origin_of
from app.jobs.tables import jobs, request_without_ids
from app.matrices import store
from app.matrices.attributes.changes import without_ids
from app.matrices.attributes.store import StoredAttributes, attributes_of
from app.matrices.events.log import find_log_state
from app.matrices.revisions.changes import BothIds, compact_events, removal, remove
from app.matrices.revisions.stored import (
    StoredMatrix,
    StoredSegment,
    table_fields,
    write_blocks,
    write_labels,
)
from app.matrices.store import Overtaken, Revision
from app.matrices.tables import revisions
from app.models import catalog
from app.models.catalog import StagedVersion, add_version, load_served, load_version, staged_version
from app.models.tables import VERSION_INPUTS, models, versions
from app.storage.chunks import BundleGone, delete_released, publish, staging
from app.storage.database import Database, lock
from core.attributes import Attributes
from core.ids import Ids
from core.subset import BLOCKS
from core.update import retrain

# Among other ids' attributes, text this short may be an age, a postcode or a country and not an id.
_AMBIGUOUS = re.compile(r"[\d.-]{1,5}|\D{1,2}")
# A message may have cut a longer id short.
QUOTED_LENGTH = 20
# The matrix and its models can change meanwhile, so the steps are repeated until they find nothing new.
MOST_ROUNDS = 10
_CANCELLED = {"code": "data_erased", "detail": "The revision or version that it was to read has been erased."}
_WITHHELD = "The details named an id that has since been erased."


class IdFinder:
    """Tells which revisions, attributes, versions and messages contain the ids that are being erased."""

    def __init__(self, database: Database, whole: BothIds) -> None:
        self._database, self.whole = database, whole
        # The ids that are also looked for as values, such as a row's `manager` or a column's `author`.
        self.mentions = [text for texts in whole for text in texts if not _AMBIGUOUS.fullmatch(text)]
        self._quoted = [repr(text[:QUOTED_LENGTH])[1:-1] for texts in whole for text in texts]
        self._segments: list[StoredSegment] = []
        self._in_bundle: dict[int, bool] = {}

    def in_revision(self, revision: Revision) -> bool:
        """Check every segment, since an id that a later one removed is still stored in an earlier one."""
        matrix = StoredMatrix.open(self._database, revision.id, self._segments)
        self._segments, whole = matrix.segments, self.ids_in(matrix)
        return any(_has(own.rows.ids, whole[0]) or _has(own.columns.ids, whole[1]) for own in matrix.segments)

    def ids_in(self, matrix: StoredMatrix) -> BothIds:
        """Return the ids to remove from a matrix.

        For a table they include the columns of levels that name an erased id, or that only erased rows have.
        """
        if not (categories := [field for field in table_fields(matrix) or () if field.levels]):
            return self.whole
        # For each column: whether another row has a 1 in it, and whether an erased row has.
        is_used, erased = np.zeros((2, len(matrix.columns)), bool), matrix.rows.lookup(self.whole[0])
        for place in BLOCKS:
            rows, columns, values = matrix.block(*place)
            is_used[np.isin(rows[values > 0], erased).astype(int), columns[values > 0]] = True
        only_theirs = set(matrix.columns.texts(np.flatnonzero(is_used[1] & ~is_used[0])))
        levels = [
            column
            for field in categories
            for level, column in zip(field.levels, field.columns, strict=True)
            if column in only_theirs or level in self.mentions or field.name in self.whole[1]
        ]
        return self.whole[0], self.whole[1] + levels

    def in_stored_attributes(self, stored: StoredAttributes) -> bool:
        return self._in_attributes(stored.load(self._database), self.whole[stored.side == "columns"])

    def in_version(self, version: Row[Any]) -> bool:
        if version.bundle_id not in self._in_bundle:
            sides = zip(load_served(self._database, version).sides, self.whole, strict=True)
            self._in_bundle[version.bundle_id] = any(
                _has(side.ids, texts) or self._in_attributes(side.attributes, texts) for side, texts in sides
            )
        return self._in_bundle[version.bundle_id]

    def in_message(self, message: dict[str, Any]) -> bool:
        """Tell whether a warning or an error quotes one of the ids."""
        detail = message["detail"]
        return any(
            len(start) >= QUOTED_LENGTH or re.search(rf"(?<!\w){re.escape(start)}(?!\w)", detail)
            for start in self._quoted
            if start in detail
        )

    def _in_attributes(self, attributes: Attributes | None, texts: list[str]) -> bool:
        return attributes is not None and without_ids(attributes, texts, self.mentions) is not attributes


def _has(ids: Ids, texts: list[str]) -> bool:
    return bool((ids.lookup(texts) >= 0).any())


@dataclass(frozen=True)
class Replacement:
    """A version that was trained again without the ids, and the revisions that it learned from."""

    staged: StagedVersion
    inputs: Inputs


@dataclass(frozen=True)
class Plan:
    """What an erasure will delete, and what will take its place."""

    # A revision that has none of the erased ids, and the older ones that have some, keyed by revision id.
    newest: Revision
    erased_revisions: dict[int, Revision]
    # Every version of the matrix's models, and those that have the ids.
    versions: list[Row[Any]]
    erased_versions: list[Row[Any]]
    # What replaces an erased revision or version, keyed by its id.
    copies: dict[int, Revision | None]
    replacements: dict[int, Replacement]

    @property
    def erased_live(self) -> list[Row[Any]]:
        return [version for version in self.erased_versions if version.number == version.live_version]


def versions_of(connection: Connection, matrix: Revision) -> list[Row[Any]]:
    """Return all versions of each model that was trained on the matrix, or an earlier one of its name."""
    own = select(revisions.c.id).where(revisions.c.matrix_id == matrix.matrix_id)
    is_named = versions.c.summary["matrix"].as_string() == matrix.name
    owners = select(versions.c.model_id).where(or_(is_named, *(each.in_(own) for each in VERSION_INPUTS)))
    found = catalog.select_versions().where(models.c.id.in_(owners.correlate(None)))
    return list(connection.execute(found.order_by(models.c.name, versions.c.number)))


def commit(attempt: Attempt, finder: IdFinder, plan: Plan) -> None:
    """Make the replacements live, delete whatever has the ids and end the job, in one transaction.

    Raises `Overtaken` if the versions have changed since the plan was made, or the matrix was reverted.
    """
    with attempt.finishing() as connection:
        lock(connection, "queue")
        for name in sorted({version.model for version in plan.versions}):
            catalog.lock_model(connection, name)
        store.lock_revisions(connection)
        later = (revisions.c.matrix_id == plan.newest.matrix_id) & (revisions.c.number > plan.newest.number)
        reverted = connection.scalar(select(revisions.c.id).where(later, revisions.c.change == "revert"))
        if reverted or _live_states(versions_of(connection, plan.newest)) != _live_states(plan.versions):
            raise Overtaken
        listed = [each for each in plan.erased_revisions.values() if each.matrix_id]
        copies = [copy for each in listed if (copy := plan.copies.get(each.id)) and copy.matrix_id is None]
        newest = store.list_before_newest(connection, plan.newest, copies)
        successors = {old.id: _make_live(connection, attempt, old, plan) for old in plan.erased_live}
        _redirect_waiting_jobs(connection, attempt, plan, newest, successors)
        result = {
            "matrix": newest.name,
            "revision": newest.number,
            "seconds": attempt.seconds,
            "revisions": [each.number for each in listed],
            "versions": _names(plan.erased_versions),
            "replacements": _names(list(successors.values())),
        }
        queue.succeed(connection, attempt.claim, result, [])
        catalog.delete_versions(connection, [version.id for version in plan.erased_versions])
        store.drop_revisions(connection, list(plan.erased_revisions))
        drop_unused_attributes(connection)
        delete_released(connection)
        _clean_reports(connection, finder, newest)
        _clean_jobs(connection, finder, newest)
    attempt.database.erase_now()


def _live_states(found: list[Row[Any]]) -> list[tuple[int, int | None, bool]]:
    return [(version.id, version.live_version, version.pinned) for version in found]


def _names(found: list[Row[Any]]) -> list[dict[str, Any]]:
    return [{"model": version.model, "version": version.number} for version in found]


def _make_live(connection: Connection, attempt: Attempt, old: Row[Any], plan: Plan) -> Row[Any]:
    replacement = plan.replacements[old.id]
    inputs = {role: store.revision_by_id(connection, each.id) for role, each in replacement.inputs.items()}
    origin = origin_of(attempt, inputs, old)
    number = add_version(connection, old.model_id, replacement.staged, parent=old.number, **origin)
    catalog.set_live(connection, old.model_id, number, old.pinned)
    return catalog.find_version(connection, old.model, number)


def _redirect_waiting_jobs(
    connection: Connection, attempt: Attempt, plan: Plan, newest: Revision, successors: dict[int, Row[Any]]
) -> None:
    """Point each open job at the replacements of its inputs, or cancel it if one has no replacement."""
    erased = {version.id for version in plan.erased_versions}

    def in_place_of(old: Revision) -> Revision | None:
        if old.id not in plan.erased_revisions:
            return old
        was_newest = old.matrix_id and old.number >= attempt.claim.request["revision"]
        found = plan.copies.get(old.id) or (newest if was_newest else None)
        return found and store.revision_by_id(connection, found.id)

    for job in connection.execute(select(jobs).where(queue.IS_OPEN, jobs.c.id != attempt.claim.job_id)).all():
        held = held_inputs(connection, job.id)
        inputs = {role: new for role, old in held.items() if (new := in_place_of(old))}
        if job.kind == "erase":
            inputs.setdefault("entries", newest)
        if len(inputs) < len(held) or job.version_id in erased - successors.keys():
            queue.cancel(connection, job.public_id, _CANCELLED)
            continue
        request, changes = dict(job.request), dict[str, Any]()
        if "revision" in request:
            request["revision"] = inputs["entries"].number
        if successor := successors.get(job.version_id):
            request["version"], changes["version_id"] = successor.number, successor.id
        hold_inputs(connection, job.id, inputs)
        if inputs["entries"].matrix_id == newest.matrix_id and held_attributes(connection, job.id):
            hold_attributes(connection, job.id, inputs["entries"])
        connection.execute(update(jobs).where(jobs.c.id == job.id).values(request=request, **changes))


def _clean_reports(connection: Connection, finder: IdFinder, matrix: Revision) -> None:
    """Drop upload warnings that quote the ids. Even a revision without them may quote a skipped line."""
    own = select(revisions.c.id, revisions.c.report).where(revisions.c.matrix_id == matrix.matrix_id)
    for revision_id, report in connection.execute(own).all():
        kept = [warning for warning in report.get("warnings", []) if not finder.in_message(warning)]
        if kept != report.get("warnings", []):
            cleaned = report | {"warnings": kept}
            connection.execute(update(revisions).where(revisions.c.id == revision_id).values(report=cleaned))


def _clean_jobs(connection: Connection, finder: IdFinder, matrix: Revision) -> None:
    """Remove the ids from every finished job, since one on another matrix may have held this one out."""
    rows, columns = map(set, finder.whole)

    def cleaned(message: dict[str, Any]) -> dict[str, Any]:
        return message | {"detail": _WITHHELD} if finder.in_message(message) else message

    for job in connection.execute(select(jobs).where(~queue.IS_OPEN)).all():
        result, new = dict(job.result or {}), dict[str, Any]()
        if left_out := result.get("left_out"):
            kept = [each for each in left_out["entries"] if each[0] not in rows and each[1] not in columns]
            result["left_out"] = left_out | {"entries": kept}
        if job.matrix == matrix.name:
            if table := result.get("table"):
                result["table"] = table | {
                    "fields": [own for own in table["fields"] if own["name"] not in columns]
                }
            new = {"request": request_without_ids(job.request), "warnings": list(map(cleaned, job.warnings))}
            new["error"] = job.error and cleaned(job.error)
        new["result"] = result or None
        if any(getattr(job, name) != value for name, value in new.items()):
            connection.execute(update(jobs).where(jobs.c.id == job.id).values(**new))


def erase(attempt: Attempt, whole: BothIds) -> None:
    """Erase the row ids and the column ids in `whole`, and end the job."""
    with ExitStack() as staged:
        eraser = _Eraser(attempt, IdFinder(attempt.database, whole), staged)
        if not any(attempt.patiently(eraser.try_round) for _ in range(MOST_ROUNDS)):
            detail = (
                "The matrix or its models kept changing while the ids were erased. Send the request again."
            )
            raise Problem(409, "erasure_overtaken", detail)


class _Eraser:
    def __init__(self, attempt: Attempt, finder: IdFinder, staged: ExitStack) -> None:
        self.attempt, self.database, self.finder, self.staged = attempt, attempt.database, finder, staged
        entries = attempt.inputs["entries"]
        assert entries.name and entries.matrix_id, "an open job keeps its matrix from being deleted"
        self.name, self.matrix_id = entries.name, entries.matrix_id
        # These are kept from one round to the next. Their keys are the ids of revisions or of versions.
        self.has_ids: dict[int, bool] = {}
        self.copies: dict[int, Revision | None] = {}
        self.replacements: dict[int, Replacement] = {}

    def try_round(self) -> bool:
        """Train any replacements that are missing, or else commit. Returns whether the job has ended."""
        try:
            newest = self._remove_from_newest()
            plan = self._plan(newest)
            due = [own for own in plan.erased_live if own.id not in self.replacements]
            for version in due:
                self.replacements[version.id] = self._replace(version, newest)
            if not due:
                commit(self.attempt, self.finder, plan)
            return not due
        except Overtaken:
            return False
        except Problem as problem:
            # Retention has dropped something that was being read.
            if isinstance(problem, BundleGone) or problem.code == "data_deleted":
                return False
            raise

    def _remove_from_newest(self) -> Revision:
        self.attempt.announce("erase")
        with self.database.read() as connection:
            head = find_log_state(connection, self.matrix_id)
        assert head is not None
        compact_events(self.database, self.attempt.settings, self.name, self.matrix_id, head.logged)
        with self.database.read() as connection:
            newest = store.find_revision(connection, self.name)
            attributes = attributes_of(connection, self.matrix_id).values()
        if not (self._has_ids(newest) or any(map(self.finder.in_stored_attributes, attributes))):
            return newest
        whole = self.finder.ids_in(StoredMatrix.open(self.database, newest.id))
        return remove(self.database, self.attempt.settings, self.name, whole, ([], []), self.finder.mentions)

    def _plan(self, newest: Revision) -> Plan:
        with self.database.read() as connection:
            own = (revisions.c.matrix_id == self.matrix_id) & (revisions.c.number < newest.number)
            ids = connection.scalars(select(revisions.c.id).where(own).order_by(revisions.c.number)).all()
            older = [store.revision_by_id(connection, each) for each in ids]
            versions = [(row, version_inputs(connection, row)) for row in versions_of(connection, newest)]
        erased = [row for row, inputs in versions if self._version_has_ids(row, inputs)]
        unlisted = [each for _, inputs in versions for each in inputs.values() if each.matrix_id is None]
        gone = {each.id: each for each in (*older, *unlisted) if self._has_ids(each)}
        return Plan(newest, gone, [row for row, _ in versions], erased, self.copies, self.replacements)

    def _has_ids(self, revision: Revision) -> bool:
        """Tell whether a revision has the ids. Another matrix's do not count, unless it was deleted."""
        if revision.id not in self.has_ids:
            self.attempt.announce("erase")
            is_ours = revision.matrix_id in (self.matrix_id, None)
            self.has_ids[revision.id] = is_ours and self.finder.in_revision(revision)
        return self.has_ids[revision.id]

    def _version_has_ids(self, version: Row[Any], inputs: Inputs) -> bool:
        is_ours = not inputs or inputs["entries"].matrix_id in (self.matrix_id, None)
        return any(map(self._has_ids, inputs.values())) or (is_ours and self.finder.in_version(version))

    def _replace(self, version: Row[Any], newest: Revision) -> Replacement:
        """Train a version again without the ids."""
        with self.database.read() as connection:
            given = version_inputs(connection, version)
        cleaned = {
            role: self._copy(each, newest) if self._has_ids(each) else each for role, each in given.items()
        }
        inputs = {"entries": newest} | {role: each for role, each in cleaned.items() if each}
        with self.attempt.changing_inputs() as (connection, held):
            held |= {f"held {len(held) + k}": each for k, each in enumerate(inputs.values())}
            # A copy of this matrix's revision is in no matrix until the commit.
            is_ours = given.get("entries", newest).matrix_id == self.matrix_id
            described = newest if is_ours else inputs["entries"]
            attributes = hold_attributes(connection, self.attempt.claim.job_id, described)
        data, parent = open_data(self.database, inputs, attributes), load_version(self.database, version)
        outcome = self.attempt.compute(partial(retrain, data, parent, parent.refitted))
        made = outcome.versions[-1 - outcome.worse]
        staged = self.staged.enter_context(staged_version(self.database, self.attempt.settings, made))
        return Replacement(staged, inputs)

    def _copy(self, revision: Revision, newest: Revision) -> Revision | None:
        """Return a copy of the revision without the ids, or None if that leaves nothing."""
        if revision.id in self.copies:
            return self.copies[revision.id]
        old = StoredMatrix.open(self.database, revision.id)
        try:
            pending = removal(old, self.finder.ids_in(old), ([], []), [set(), set()])
        except Problem as problem:
            if problem.code != "nothing_left":
                raise
            return self.copies.setdefault(revision.id, None)
        # A fingerprint leaves out the observations, which a ranker learns from.
        marks = ("fingerprint", "times", "observations", "actions")
        summaries = pending.draft.summary, newest.summary
        if revision.matrix_id and all(summaries[0].get(mark) == summaries[1].get(mark) for mark in marks):
            return self.copies.setdefault(revision.id, newest)
        assert pending.segment is not None
        with staging(self.database, self.attempt.settings.staging_lease_seconds) as staged:
            write_blocks(staged, pending.segment)
            write_labels(staged, pending.segment.rows, pending.segment.columns)
            receipt = staged.seal()
            with self.attempt.changing_inputs() as (connection, held):
                copy = store.add_unlisted(
                    connection, revision.number, pending.draft, publish(connection, receipt)
                )
                held[f"held {len(held)}"] = copy = replace(copy, events_through=revision.events_through)
        return self.copies.setdefault(revision.id, copy)
