"""The one transaction in which an erasure swaps the live versions, deletes the rest, and ends."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, or_, select, update

from app.jobs.erasure.traces import Traces
from app.jobs.kinds.erase import without_ids
from app.jobs.queue import states
from app.jobs.queue.attempt import Attempt
from app.jobs.queue.held_attributes import drop_unused_attributes, held_attributes, hold_attributes
from app.jobs.queue.inputs import Inputs, held_inputs, hold_inputs
from app.jobs.tables import jobs
from app.jobs.worker.publication import origin_of
from app.matrices import store
from app.matrices.store import Overtaken, Revision
from app.matrices.tables import revisions
from app.models import catalog
from app.models.store import StagedVersion, add_version
from app.models.tables import VERSION_INPUTS, models, versions
from app.storage.chunks import delete_released
from app.storage.database import lock

_CANCELLED = {"code": "data_erased", "detail": "The revision or version that it was to read has been erased."}
_WITHHELD = "The details named an id that has since been erased."


@dataclass(frozen=True)
class Replacement:
    staged: StagedVersion
    inputs: Inputs


@dataclass(frozen=True)
class Plan:
    # A revision that is known to have none of the ids, and by their ids, the older ones that have some.
    newest: Revision
    doomed_revisions: dict[int, Revision]
    # Every version of the matrix's models, and those that have the ids.
    versions: list[Row[Any]]
    doomed_versions: list[Row[Any]]
    # What takes the place of some of those, by their ids.
    copies: dict[int, Revision | None]
    replacements: dict[int, Replacement]

    @property
    def doomed_live(self) -> list[Row[Any]]:
        return [version for version in self.doomed_versions if version.number == version.live_version]


def versions_of(connection: Connection, matrix: Revision) -> list[Row[Any]]:
    """All versions of each model that has one made from the matrix, or from an earlier one of its name."""
    own = select(revisions.c.id).where(revisions.c.matrix_id == matrix.matrix_id)
    is_named = versions.c.summary["matrix"].as_string() == matrix.name
    owners = select(versions.c.model_id).where(or_(is_named, *(each.in_(own) for each in VERSION_INPUTS)))
    found = catalog.select_versions().where(models.c.id.in_(owners.correlate(None)))
    return list(connection.execute(found.order_by(models.c.name, versions.c.number)))


def commit(attempt: Attempt, traces: Traces, plan: Plan) -> None:
    """Raises `Overtaken` if the versions have changed since the plan was made, or the matrix was reverted."""
    with attempt.finishing() as connection:
        lock(connection, "queue")
        for name in sorted({version.model for version in plan.versions}):
            catalog.lock_model(connection, name)
        store.lock_revisions(connection)
        later = (revisions.c.matrix_id == plan.newest.matrix_id) & (revisions.c.number > plan.newest.number)
        reverted = connection.scalar(select(revisions.c.id).where(later, revisions.c.change == "revert"))
        if reverted or _standings(versions_of(connection, plan.newest)) != _standings(plan.versions):
            raise Overtaken
        listed = [each for each in plan.doomed_revisions.values() if each.matrix_id]
        copies = [copy for each in listed if (copy := plan.copies.get(each.id)) and copy.matrix_id is None]
        newest = store.list_before_newest(connection, plan.newest, copies)
        successors = {old.id: _make_live(connection, attempt, old, plan) for old in plan.doomed_live}
        _redirect_waiting_jobs(connection, attempt, plan, newest, successors)
        result = {
            "matrix": newest.name,
            "revision": newest.number,
            "seconds": attempt.seconds,
            "revisions": [each.number for each in listed],
            "versions": _names(plan.doomed_versions),
            "replacements": _names(list(successors.values())),
        }
        states.succeed(connection, attempt.claim, result, [])
        catalog.delete_versions(connection, [version.id for version in plan.doomed_versions])
        store.drop_revisions(connection, list(plan.doomed_revisions))
        drop_unused_attributes(connection)
        delete_released(connection)
        _clean_reports(connection, traces, newest)
        _clean_jobs(connection, traces, newest)
    attempt.database.erase_now()


def _standings(found: list[Row[Any]]) -> list[tuple[int, int | None, bool]]:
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
    """Each reads what has taken the place of its inputs. One that asked for something older is cancelled."""
    doomed = {version.id for version in plan.doomed_versions}

    def in_place_of(old: Revision) -> Revision | None:
        if old.id not in plan.doomed_revisions:
            return old
        was_newest = old.matrix_id and old.number >= attempt.claim.request["revision"]
        found = plan.copies.get(old.id) or (newest if was_newest else None)
        return found and store.revision_by_id(connection, found.id)

    for job in connection.execute(
        select(jobs).where(states.IS_OPEN, jobs.c.id != attempt.claim.job_id)
    ).all():
        held = held_inputs(connection, job.id)
        inputs = {role: new for role, old in held.items() if (new := in_place_of(old))}
        if job.kind == "erase":
            inputs.setdefault("entries", newest)
        if len(inputs) < len(held) or job.version_id in doomed - successors.keys():
            states.cancel(connection, job.public_id, _CANCELLED)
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


def _clean_reports(connection: Connection, traces: Traces, matrix: Revision) -> None:
    """A warning can quote a line that gave no entry, so a revision without the ids may still name them."""
    own = select(revisions.c.id, revisions.c.report).where(revisions.c.matrix_id == matrix.matrix_id)
    for revision_id, report in connection.execute(own).all():
        kept = [warning for warning in report.get("warnings", []) if not traces.in_message(warning)]
        if kept != report.get("warnings", []):
            cleaned = report | {"warnings": kept}
            connection.execute(update(revisions).where(revisions.c.id == revision_id).values(report=cleaned))


def _clean_jobs(connection: Connection, traces: Traces, matrix: Revision) -> None:
    """Every finished job is looked at, since one on another matrix may have held this one out."""
    rows, columns = map(set, traces.whole)

    def cleaned(message: dict[str, Any]) -> dict[str, Any]:
        return message | {"detail": _WITHHELD} if traces.in_message(message) else message

    for job in connection.execute(select(jobs).where(~states.IS_OPEN)).all():
        result, new = dict(job.result or {}), dict[str, Any]()
        if left_out := result.get("left_out"):
            kept = [each for each in left_out["entries"] if each[0] not in rows and each[1] not in columns]
            result["left_out"] = left_out | {"entries": kept}
        if job.matrix == matrix.name:
            if table := result.get("table"):
                result["table"] = table | {
                    "fields": [own for own in table["fields"] if own["name"] not in columns]
                }
            new = {"request": without_ids(job.request), "warnings": list(map(cleaned, job.warnings))}
            new["error"] = job.error and cleaned(job.error)
        new["result"] = result or None
        if any(getattr(job, name) != value for name, value in new.items()):
            connection.execute(update(jobs).where(jobs.c.id == job.id).values(**new))
