"""The kinds of job that make versions: `train`, `refine` and `update`."""

from dataclasses import replace
from typing import Any

from pydantic import Field, create_model
from sqlalchemy import Connection, Row

from app.http.conventions import Body, Name, Number
from app.jobs.attempt import Attempt, NewVersions
from app.jobs.inputs import Inputs, check_times, newest_inputs, parent_inputs
from app.jobs.kinds.base import (
    PUBLISHING_FIELDS,
    VERSION_FIELD,
    Kind,
    Manifest,
    Sources,
    VersionResult,
    check_metric,
    check_options,
    check_recipe,
    check_split,
    fitted_to,
    from_matrix,
    from_parent,
    load_parent,
    training_bytes,
)
from app.jobs.recipes import (
    SPLIT_FIELD,
    ranking_request,
    refine_body,
    to_refine_recipe,
    to_train_recipe,
    train_body,
)
from app.matrices.store import Revision
from app.models.catalog import ensure_model, live_version
from core.errors import NeedsValues
from core.recipe import QUICK, RankingRecipe

TrainBody = train_body(
    "Training",
    {
        "model": (Name | None, Field(None, description="The default is the matrix's name.")),
        "revision": (Number | None, Field(None, description="The default is the newest.")),
    }
    | SPLIT_FIELD
    | PUBLISHING_FIELDS,
)


class Train(Kind):
    """Makes a new version from a matrix, and a second one if the recipe also refines."""

    result = VersionResult

    def check(self) -> None:
        if self.request["split"]:
            check_split(self.request["split"])
        check_recipe(self.settings, self.request)

    def find_sources(self, connection: Connection, name: str) -> Sources:
        model = ensure_model(connection, self.request["model"] or name)
        sources = from_matrix(connection, name, self.request | {"model": model.name}, model)
        request = sources.request
        if request["refit"] == "auto":
            request = request | {"refit": not self.request["split"] or request["split"]["by"] == "time"}
        if request["ranking"] == "auto":
            request = request | {"ranking": _tuned_ranking(live_version(connection, model.id)) or "auto"}
        self.request = fitted_to(sources.inputs["entries"], request, request["split"])
        return replace(sources, request=self.request)

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return training_bytes(self.settings, entries, self.request, [self.request.get("refine")])

    def run(self, attempt: Attempt) -> NewVersions:
        from core.pipeline import train

        data, recipe = attempt.data(), to_train_recipe(self.request, self.settings.max_factors)
        return NewVersions(data, attempt.compute(lambda run: train(data, recipe, self.request["refit"], run)))


def _tuned_ranking(live: Row[Any] | None) -> dict[str, Any] | None:
    """Return the live version's ranking, unless that is the default one, which is judged afresh."""
    ranking = live.manifest["training"].get("ranking") if live else None
    return ranking_request(ranking) if ranking and RankingRecipe(**ranking) != QUICK else None


RefineBody = refine_body("Refining", VERSION_FIELD | PUBLISHING_FIELDS)


class Refine(Kind):
    """Makes a better version from its parent, on the same revisions and split."""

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


UpdateBody = create_model("Updating", __base__=Body, **VERSION_FIELD, **PUBLISHING_FIELDS)


class Update(Kind):
    """Repeats a version's training and refinements on the newest revisions of its matrices."""

    result = VersionResult

    def find_sources(self, connection: Connection, name: str) -> Sources:
        sources = from_parent(connection, name, self.request, "update")
        inputs = newest_inputs(connection, sources.inputs)
        if sources.parent is not None:
            check_times(inputs["entries"], sources.parent.manifest["training"]["split"])
        return replace(sources, inputs=inputs)

    def inputs_for(self, connection: Connection, live: Row[Any], queued: Inputs) -> Inputs:
        """Keep the revisions that the job was queued with, unless the live version has other matrices."""
        needed = newest_inputs(connection, parent_inputs(connection, live, "update"))
        return queued if _matrices(needed) == _matrices(queued) else needed

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return (
            training_bytes(self.settings, entries, parent["training"], parent["refinements"]) if parent else 0
        )

    def run(self, attempt: Attempt) -> NewVersions:
        from app.jobs.held_out import narrow_deleted_parts
        from core.update import update

        narrow_deleted_parts(attempt)
        data = attempt.data()
        parent, refit = load_parent(attempt, self.request["refit"])
        return NewVersions(data, attempt.compute(lambda run: update(data, parent, refit, run)), parent)


def _matrices(inputs: Inputs) -> dict[str, int | None]:
    return {role: revision.matrix_id for role, revision in inputs.items()}
