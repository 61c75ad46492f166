"""`update`: a version's training and refinements again, on the newest revisions of its matrices."""

from dataclasses import replace
from typing import Any

from pydantic import create_model
from sqlalchemy import Connection, Row

from app.http.conventions import Body
from app.jobs.kinds.kind import Kind, Manifest, Sources, from_parent
from app.jobs.kinds.learning import (
    PUBLISHING_FIELDS,
    VERSION_FIELD,
    VersionResult,
    load_parent,
    training_bytes,
)
from app.jobs.queue.attempt import Attempt, NewVersions
from app.jobs.queue.inputs import Inputs, check_times, newest_inputs, parent_inputs
from app.matrices.store import Revision

UpdateBody = create_model("Updating", __base__=Body, **VERSION_FIELD, **PUBLISHING_FIELDS)


class Update(Kind):
    result = VersionResult

    def find_sources(self, connection: Connection, name: str) -> Sources:
        sources = from_parent(connection, name, self.request, "update")
        inputs = newest_inputs(connection, sources.inputs)
        if sources.parent is not None:
            check_times(inputs["entries"], sources.parent.manifest["training"]["split"])
        return replace(sources, inputs=inputs)

    def inputs_for(self, connection: Connection, live: Row[Any], queued: Inputs) -> Inputs:
        """It keeps the revisions that it was queued with, unless the live version has other matrices."""
        needed = newest_inputs(connection, parent_inputs(connection, live, "update"))
        return queued if _matrices(needed) == _matrices(queued) else needed

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return (
            training_bytes(self.settings, entries, parent["training"], parent["refinements"]) if parent else 0
        )

    def run(self, attempt: Attempt) -> NewVersions:
        from app.jobs.queue.held_out import narrow_deleted_parts
        from core.update import update

        narrow_deleted_parts(attempt)
        data = attempt.data()
        parent, refit = load_parent(attempt, self.request["refit"])
        return NewVersions(data, attempt.compute(lambda run: update(data, parent, refit, run)), parent)


def _matrices(inputs: Inputs) -> dict[str, int | None]:
    return {role: revision.matrix_id for role, revision in inputs.items()}
