"""`train`: a new version from a matrix, and a second if the recipe also refines."""

from dataclasses import replace

from pydantic import Field
from sqlalchemy import Connection

from app.http.conventions import Name, Number
from app.jobs.kinds.kind import Kind, Manifest, Sources, from_matrix
from app.jobs.kinds.learning import (
    PUBLISHING_FIELDS,
    VersionResult,
    check_recipe,
    check_split,
    fitted_to,
    training_bytes,
)
from app.jobs.queue.attempt import Attempt, NewVersions
from app.jobs.recipes import SPLIT_FIELD, fields_of, to_train_recipe, train_body
from app.matrices.store import Revision
from app.models.catalog import ensure_model
from core.recipe import TrainRecipe

TrainBody = train_body(
    "Training",
    {
        "model": (Name | None, Field(None, description="The default is the matrix's name.")),
        "revision": (Number | None, Field(None, description="The default is the newest.")),
    }
    | fields_of(TrainRecipe, "seed")
    | SPLIT_FIELD
    | PUBLISHING_FIELDS,
)


class Train(Kind):
    result = VersionResult

    def check(self) -> None:
        check_split(self.request["split"])
        check_recipe(self.settings, self.request)

    def find_sources(self, connection: Connection, name: str) -> Sources:
        model = ensure_model(connection, self.request["model"] or name)
        sources = from_matrix(connection, name, self.request | {"model": model.name}, model)
        self.request = fitted_to(sources.inputs["entries"], sources.request)
        return replace(sources, request=self.request)

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return training_bytes(self.settings, entries, self.request, [self.request.get("refine")])

    def run(self, attempt: Attempt) -> NewVersions:
        from core.pipeline import train

        data, recipe = attempt.data(), to_train_recipe(self.request, self.settings.max_factors)
        return NewVersions(data, attempt.compute(lambda run: train(data, recipe, self.request["refit"], run)))
