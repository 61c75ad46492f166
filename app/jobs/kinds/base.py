"""The interface of a kind of job, and the fields, checks and results that several kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, Field, PlainSerializer
from sqlalchemy import Connection, Row, func, select

from app.errors import Problem
from app.http.conventions import Number
from app.jobs.attempt import Attempt, NewVersions
from app.jobs.inputs import (
    PARTS,
    HeldAttributes,
    Inputs,
    held_inputs,
    parent_inputs,
    split_inputs,
)
from app.jobs.queue import IS_OPEN
from app.jobs.recipes import Fields, ranking_request, to_refine_recipe, to_train_recipe
from app.jobs.tables import jobs
from app.keys import caller_role
from app.matrices import store
from app.matrices.store import Revision
from app.models import catalog
from app.models.catalog import load_version
from app.models.filling.figures import TableReport
from app.models.schemas import Errors, RankingReport
from app.settings import Settings
from core.algorithms import REFINERS, TRAINERS
from core.errors import EngineError, NeedsOrder, NeedsValues
from core.learning.memory import attribute_bytes, estimate_bytes, filler_bytes
from core.metrics import check_values
from core.recipe import Split, usual_share
from core.split import default_split
from core.version import Version

Manifest = Mapping[str, Any]


@dataclass(frozen=True)
class Sources:
    """What a job will read and which model it belongs to, as found when it is queued."""

    # The request, with what it left open filled in, such as the number of the newest revision.
    request: dict[str, Any]
    inputs: Inputs
    model: Row[Any] | None = None
    # Set only if the request names a version. Otherwise the job takes the live one when it first starts.
    version: Row[Any] | None = None
    # The version that the inputs were taken from, if it exists yet.
    parent: Row[Any] | None = None


def from_matrix(
    connection: Connection, name: str, request: dict[str, Any], model: Row[Any] | None = None
) -> Sources:
    """Return the sources of a job that learns from a matrix."""
    entries = store.find_revision(connection, name, request["revision"], lock=True)
    split = request["split"] or asdict(Split())
    inputs = split_inputs(connection, entries, split)
    if split["by"] == "auto":
        is_log = entries.kind == "interactions" or _ranker_of(request) == "sequence"
        by = default_split(is_log, bool(entries.summary.get("times")), len(inputs) > 1)
        split = split | {"by": by}
    if not request["split"] and split["by"] == "hash":
        split |= dict.fromkeys(PARTS, usual_share(entries.entries))
    return Sources(request | {"revision": entries.number, "split": split}, inputs, model)


def _ranker_of(recipe: Mapping[str, Any]) -> str | None:
    return ranking["algorithm"] if isinstance(ranking := recipe.get("ranking"), dict) else None


def from_parent(connection: Connection, name: str, request: dict[str, Any], verb: str) -> Sources:
    """Return the sources of a job that starts from a version: the revisions that it was trained on."""
    model, named = lock_version(connection, name, request["version"])
    if named is None and (training := _last_open_training(connection, model.id)) is not None:
        # That job's version is the likeliest to be live when this one starts.
        return Sources(request, held_inputs(connection, training), model)
    parent = named or catalog.find_version(connection, name)
    return Sources(request, parent_inputs(connection, parent, verb), model, named, parent)


def lock_version(connection: Connection, name: str, number: int | None) -> tuple[Row[Any], Row[Any] | None]:
    """Lock a model, and return it and the numbered version. With no number, one must be live or coming."""
    catalog.lock_model(connection, name)
    model = catalog.find_model(connection, name)
    if number is not None:
        return model, catalog.find_version(connection, name, number)
    if model.live_version is None and _last_open_training(connection, model.id) is None:
        detail = f"Model {name!r} has no live version. Name one, or promote one."
        raise Problem(409, "no_live_version", detail)
    return model, None


def _last_open_training(connection: Connection, model_id: int) -> int | None:
    return connection.scalar(
        select(func.max(jobs.c.id)).where(jobs.c.model_id == model_id, jobs.c.kind == "train", IS_OPEN)
    )


class Kind(ABC):
    """A kind of job. An instance holds one job's request: the route's body with its defaults, as stored."""

    result: ClassVar[type[BaseModel]]
    # Only a kind that learns reads the attributes of its matrix.
    learns: ClassVar[bool] = True

    def __init__(self, request: dict[str, Any], settings: Settings) -> None:
        self.request = request
        self.settings = settings

    def check(self) -> None:  # noqa: B027
        """Refuse a request for reasons that the bounds of a single field cannot express."""

    @abstractmethod
    def find_sources(self, connection: Connection, name: str) -> Sources:
        """Find what the job reads, as it is queued. `name` is the matrix or the model in the route's path."""

    def inputs_for(self, connection: Connection, live: Row[Any], queued: Inputs) -> Inputs:
        """Return the inputs of a job that named no version, once it starts and takes the live one."""
        return queued

    @abstractmethod
    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        """Estimate the memory needed beyond an idle process. `parent` is the starting version, if known."""

    def total_bytes(self, entries: Revision, parent: Manifest | None, attributes: HeldAttributes) -> int:
        """Add to `needed_bytes` the attributes, and the factors of ids that have only attributes."""
        sizes = {side: own.summary for side, own in attributes.items()}
        wider = {side: getattr(entries, side) + own["unmatched"] for side, own in sizes.items()}
        extra = sum(attribute_bytes(own["bytes"], own["cells"]) for own in sizes.values())
        return self.needed_bytes(replace(entries, **wider), parent) + extra

    @abstractmethod
    def run(self, attempt: Attempt) -> NewVersions | dict[str, Any] | None:
        """Do the job. Return versions to publish, or a report, or None if it has ended the job itself.

        Import the engine inside this method, since the server must not load it.
        """


def _check_choice(value: Any) -> Any:
    if value is True or value is False or value == "auto":
        return value
    raise ValueError('must be true, false or "auto"')


def _for_writers(entries: list[tuple[str, str, float]]) -> list[tuple[str, str, float]]:
    """Hide the entries from a caller who has only a read key."""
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
    chosen: str | None = Field(None, description="Its scale, transform, ranker and split, in words.")
    scale: str | None = Field(None, description="With auto, the choice.")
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
    ranking = recipe["ranking"]
    factors = ranking["options"].get("factors") if isinstance(ranking, dict) else None
    if factors and factors > settings.max_factors:
        raise settings.over_limit("max_factors", f"ranking.options.factors is {factors}")


def fitted_to(entries: Revision, recipe: Mapping[str, Any], split: Mapping[str, Any]) -> dict[str, Any]:
    """Check a recipe against the matrix, and return it with a ranker added if that holds interactions."""
    if _ranker_of(recipe) == "sequence" and split["by"] != "time":
        raise NeedsOrder
    if isinstance(recipe["ranking"], dict):
        _check_actions(entries, recipe["ranking"]["target"] or [], recipe["ranking"]["negative"] or [])
    if entries.kind != "interactions":
        check_metric(entries, recipe["refine"])
        return dict(recipe)
    if recipe["refine"]:
        raise NeedsValues("Refining")
    if recipe["transform"] not in ("none", "auto"):
        raise NeedsValues("A transform")
    return dict(recipe) if isinstance(recipe["ranking"], dict) else {**recipe, "ranking": ranking_request({})}


def _check_actions(entries: Revision, target: list[str], negative: list[str]) -> None:
    if both := sorted(set(target) & set(negative)):
        raise Problem(422, "invalid_request", f"ranking: {both[0][:70]!r} is both a target and negative.")
    if unknown := [name for name in (*target, *negative) if name not in entries.actions]:
        known = f"It has {', '.join(list(entries.actions)[:20]) or 'none'}."
        raise Problem(
            422, "unknown_action", f"ranking: the matrix has no action {unknown[0][:70]!r}. {known}"
        )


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
    """Estimate a job's memory from the recipes in a request or a manifest. A refinement may be None."""
    recipes = (
        to_train_recipe(training, settings.max_factors),
        [to_refine_recipe(each) for each in refinements if each],
    )
    size = entries.rows, entries.columns, entries.entries
    filler = filler_bytes(entries.rows, entries.columns) if entries.kind == "table" else 0
    return filler + estimate_bytes(
        *size,
        *recipes,
        bool(settings.dask_scheduler),
        entries.kind == "interactions",
        entries.stored_observations,
    )


def load_parent(attempt: Attempt, refit: Choice) -> tuple[Version, bool]:
    """Return the version to start from, and whether to refit."""
    parent = attempt.load(load_version)
    return parent, parent.refitted if refit == "auto" else refit
