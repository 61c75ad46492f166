"""The steps of an erasure that come before its commit.

The ids first leave the matrix as in any removal. Each live version that has them is then trained again from
nothing, on a copy of its own revision without them. So it keeps none of their influence, and a model that
was rolled back does not take in the entries that it was rolled back from.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import Row, select

from app.errors import Problem
from app.jobs.erasure.commit import Plan, Replacement, commit, versions_of
from app.jobs.erasure.traces import Traces
from app.jobs.queue.attempt import Attempt, open_data
from app.jobs.queue.held_attributes import hold_attributes
from app.jobs.queue.inputs import Inputs, version_inputs
from app.matrices import store
from app.matrices.attributes.store import attributes_of
from app.matrices.events.log import find_log_state
from app.matrices.revisions.changes import BothIds, compact_events, removal, remove
from app.matrices.revisions.stored import StoredMatrix, write_blocks, write_labels
from app.matrices.store import Overtaken, Revision
from app.matrices.tables import revisions
from app.models.store import load_version, staged_version
from app.storage.chunks import BundleGone, publish, staging
from core.update import retrain

# The matrix and its models can change meanwhile, so the steps are repeated until they find nothing new.
MOST_ROUNDS = 10


def erase(attempt: Attempt, whole: BothIds) -> None:
    with ExitStack() as staged:
        eraser = _Eraser(attempt, Traces(attempt.database, whole), staged)
        if not any(attempt.patiently(eraser.try_round) for _ in range(MOST_ROUNDS)):
            detail = (
                "The matrix or its models kept changing while the ids were erased. Send the request again."
            )
            raise Problem(409, "erasure_overtaken", detail)


class _Eraser:
    def __init__(self, attempt: Attempt, traces: Traces, staged: ExitStack) -> None:
        self.attempt, self.database, self.traces, self.staged = attempt, attempt.database, traces, staged
        entries = attempt.inputs["entries"]
        assert entries.name and entries.matrix_id, "an open job keeps its matrix from being deleted"
        self.name, self.matrix_id = entries.name, entries.matrix_id
        # These last from one round to the next. The keys are the ids of revisions, and of versions.
        self.has_ids: dict[int, bool] = {}
        self.copies: dict[int, Revision | None] = {}
        self.replacements: dict[int, Replacement] = {}

    def try_round(self) -> bool:
        """Gives whether it has ended the job."""
        try:
            newest = self._remove_from_newest()
            plan = self._plan(newest)
            due = [own for own in plan.doomed_live if own.id not in self.replacements]
            for version in due:
                self.replacements[version.id] = self._replace(version, newest)
            if not due:
                commit(self.attempt, self.traces, plan)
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
        if not (self._has_ids(newest) or any(map(self.traces.in_stored_attributes, attributes))):
            return newest
        whole = self.traces.ids_in(StoredMatrix.open(self.database, newest.id))
        return remove(self.database, self.attempt.settings, self.name, whole, ([], []), self.traces.mentions)

    def _plan(self, newest: Revision) -> Plan:
        with self.database.read() as connection:
            own = (revisions.c.matrix_id == self.matrix_id) & (revisions.c.number < newest.number)
            ids = connection.scalars(select(revisions.c.id).where(own).order_by(revisions.c.number)).all()
            older = [store.revision_by_id(connection, each) for each in ids]
            versions = [(row, version_inputs(connection, row)) for row in versions_of(connection, newest)]
        doomed = [row for row, inputs in versions if self._version_has_ids(row, inputs)]
        unlisted = [each for _, inputs in versions for each in inputs.values() if each.matrix_id is None]
        gone = {each.id: each for each in (*older, *unlisted) if self._has_ids(each)}
        return Plan(newest, gone, [row for row, _ in versions], doomed, self.copies, self.replacements)

    def _has_ids(self, revision: Revision) -> bool:
        """Another matrix's ids mean other things, unless it was deleted and only these versions keep it."""
        if revision.id not in self.has_ids:
            self.attempt.announce("erase")
            is_ours = revision.matrix_id in (self.matrix_id, None)
            self.has_ids[revision.id] = is_ours and self.traces.in_revision(revision)
        return self.has_ids[revision.id]

    def _version_has_ids(self, version: Row[Any], inputs: Inputs) -> bool:
        is_ours = not inputs or inputs["entries"].matrix_id in (self.matrix_id, None)
        return any(map(self._has_ids, inputs.values())) or (is_ours and self.traces.in_version(version))

    def _replace(self, version: Row[Any], newest: Revision) -> Replacement:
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
        """The revision without the ids, or None if that leaves nothing."""
        if revision.id in self.copies:
            return self.copies[revision.id]
        old = StoredMatrix.open(self.database, revision.id)
        try:
            pending = removal(old, self.traces.ids_in(old), ([], []), [set(), set()])
        except Problem as problem:
            if problem.code != "nothing_left":
                raise
            return self.copies.setdefault(revision.id, None)
        if revision.matrix_id and pending.draft.summary["fingerprint"] == newest.summary["fingerprint"]:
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
