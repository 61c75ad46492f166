"""What the kinds that learn have in common: fields, checks, an estimate of memory, and a result."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, PlainSerializer, TypeAdapter

from app.errors import Problem
from app.http.conventions import Number
from app.jobs.queue.attempt import Attempt
from app.jobs.queue.inputs import PARTS
from app.jobs.recipes import Fields, Ranking, to_refine_recipe, to_train_recipe
from app.matrices.store import Revision
from app.models.filling.figures import TableReport
from app.models.schemas import Errors, RankingReport
from app.models.store import load_version
from app.security.keys import caller_role
from app.settings import Settings
from core.algorithms import REFINERS, TRAINERS
from core.errors import EngineError, NeedsValues
from core.learning.memory import estimate_bytes, filler_bytes
from core.metrics import check_values
from core.version import Version


def _check_choice(value: Any) -> Any:
    if value is True or value is False or value == "auto":
        return value
    raise ValueError('must be true, false or "auto"')


def _for_writers(entries: list[tuple[str, str, float]]) -> list[tuple[str, str, float]]:
    return [] if caller_role.get(None) == "read" else entries


Choice = Annotated[bool | Literal["auto"], BeforeValidator(_check_choice)]

VERSION_FIELD: Fields = {
    "version": (Number | None, Field(None, description="The default is the live one, as the job starts."))
}
PUBLISHING_FIELDS: Fields = {
    "refit": (
        Choice,
        Field(
            "auto",
            description="Serve factors that learned from every entry, held-out ones included. With auto, "
            "training refits unless a split by hash is given, and refining and updating follow their parent.",
        ),
    ),
    "promote": (
        Choice,
        Field(
            "auto",
            description="Make the new version live, unless the live one is pinned. With auto, the live one "
            "also stays if it is more than 0.5% better on validation entries that neither has trained on.",
        ),
    ),
}


class LeftOut(BaseModel):
    """The outlying values that a job neither learned from nor scored."""

    count: int
    entries: Annotated[list[tuple[str, str, float]], PlainSerializer(_for_writers)] = Field(
        description="The farthest ten of each matrix, as `[row, column, value]`. A read key gets none."
    )


class VersionResult(BaseModel):
    """What train, refine and update give."""

    model: str
    version: int = Field(
        description="The last version made, or the parent if refining did not improve on it."
    )
    versions: list[int] = Field(description="Every version that the job made.")
    improved_on_parent: bool | None = Field(description="Null if nothing was refined, or measured.")
    seconds: float
    promoted: bool
    promotion_reason: str
    transform: float | str | None = Field(None, description="What was learned on: with auto, the choice.")
    metric: str | None = Field(None, description="The error that the version was made to lower.")
    refitted: bool
    trained_entries: int
    metrics: dict[str, Errors] = Field(description="For `validation` and `test`, where they have entries.")
    baseline: dict[str, Errors] = Field(description="The same for the mean plus biases.")
    ranking: RankingReport | None = Field(None, description="Where the version has a ranker.")
    table: TableReport | None = Field(None, description="Of a table: how well `fill` does in each field.")
    left_out: LeftOut | None = None


def check_split(split: Mapping[str, Any]) -> None:
    if sum(split[part] for part in PARTS if not isinstance(split[part], dict)) >= 1:
        raise Problem(422, "invalid_request", "split: validation and test leave no entries to train on.")


def check_recipe(settings: Settings, recipe: Mapping[str, Any]) -> None:
    if recipe["factors"] > settings.max_factors:
        raise settings.over_limit("max_factors", f"factors is {recipe['factors']}")
    check_options(recipe)
    if recipe["refine"]:
        check_options(recipe["refine"])
    if (
        factors := recipe["ranking"] and recipe["ranking"]["options"].get("factors")
    ) and factors > settings.max_factors:
        raise settings.over_limit("max_factors", f"ranking.options.factors is {factors}")


def fitted_to(entries: Revision, recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Interactions always get a ranker, and have nothing to refine."""
    if entries.kind != "interactions":
        check_metric(entries, recipe["refine"])
        return dict(recipe)
    if recipe["refine"]:
        raise NeedsValues("Refining")
    if recipe["transform"] not in ("none", "auto"):
        raise NeedsValues("A transform")
    return {**recipe, "ranking": recipe["ranking"] or TypeAdapter(Ranking).validate_python({}).model_dump()}


def check_metric(entries: Revision, refinement: Mapping[str, Any] | None) -> None:
    if refinement:
        check_values(refinement["metric"], entries.summary["values"]["min"], "the matrix")


def check_options(stage: Mapping[str, Any]) -> None:
    try:
        (TRAINERS | REFINERS)[stage["algorithm"]].resolve(stage["options"])
    except EngineError as error:
        raise Problem(422, "invalid_request", f"options: {error.detail}") from None


def training_bytes(
    settings: Settings, entries: Revision, training: Mapping[str, Any], refinements: Sequence[Any]
) -> int:
    """The recipes are as a request or a manifest holds them. A refinement may be None."""
    recipes = (
        to_train_recipe(training, settings.max_factors),
        [to_refine_recipe(each) for each in refinements if each],
    )
    size = entries.rows, entries.columns, entries.entries
    filler = filler_bytes(entries.rows, entries.columns) if entries.kind == "table" else 0
    return filler + estimate_bytes(
        *size, *recipes, bool(settings.dask_scheduler), entries.kind == "interactions"
    )


def load_parent(attempt: Attempt, refit: Choice) -> tuple[Version, bool]:
    """The version to start from, and whether to refit."""
    parent = attempt.load(load_version)
    return parent, parent.refitted if refit == "auto" else refit
