"""`refine`: a better version from its parent, on the same revisions and split."""

from typing import Any

from sqlalchemy import Connection, Row

from app.jobs.kinds.kind import Kind, Manifest, Sources, from_parent
from app.jobs.kinds.learning import (
    PUBLISHING_FIELDS,
    VERSION_FIELD,
    VersionResult,
    check_metric,
    check_options,
    load_parent,
    training_bytes,
)
from app.jobs.queue.attempt import Attempt, NewVersions
from app.jobs.queue.inputs import Inputs, parent_inputs
from app.jobs.recipes import refine_body, to_refine_recipe
from app.matrices.store import Revision
from core.errors import NeedsValues

RefineBody = refine_body("Refining", VERSION_FIELD | PUBLISHING_FIELDS)


class Refine(Kind):
    result = VersionResult

    def check(self) -> None:
        check_options(self.request)

    def find_sources(self, connection: Connection, name: str) -> Sources:
        sources = from_parent(connection, name, self.request, "refine")
        if sources.inputs["entries"].kind == "interactions":
            raise NeedsValues("Refining")
        check_metric(sources.inputs["entries"], self.request)
        return sources

    def inputs_for(self, connection: Connection, live: Row[Any], queued: Inputs) -> Inputs:
        return parent_inputs(connection, live, "refine")

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return training_bytes(self.settings, entries, parent["training"], [self.request]) if parent else 0

    def run(self, attempt: Attempt) -> NewVersions:
        from core.pipeline import refine

        data, recipe = attempt.data(), to_refine_recipe(self.request)
        parent, refit = load_parent(attempt, self.request["refit"])
        outcome = attempt.compute(lambda run: refine(data, parent, recipe, refit, run))
        return NewVersions(data, outcome, parent, beats_parent=bool(outcome.improved_on_parent))
