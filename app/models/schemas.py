"""Models, versions and predictions on the wire."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator
from sqlalchemy import Row

from app.http.conventions import Body, Notice, Number, RawIds, clean_id
from app.models.filling.figures import TableReport
from app.models.parameters import ValueOptions
from app.storage.database import times_of
from core.attributes import Kind

Basis = Literal["factors", "row_bias", "column_bias", "global_mean", "attributes", "fold_in"]
WARNINGS_HELP = "Only if the model follows its matrix, and may lack some changes."
QueryId = Annotated[str, AfterValidator(clean_id), Field(json_schema_extra={"minLength": 1})]


def _if_given(description: str) -> Any:
    return Field(None, description=description, exclude_if=lambda value: value is None)


class Errors(BaseModel):
    """Errors over some entries, null when there are none.

    A transform of positive values adds `relative`, and values that are all 0 or 1 add `log_loss` and `auc`.
    """

    model_config = ConfigDict(extra="allow")

    rmse: float | None
    mae: float | None
    entries: int
    known: "Errors | None" = _if_given("With a time split: where both ids had entries before.")
    cold: "Errors | None" = _if_given("With a time split: the others.")


class ListFigures(BaseModel):
    """Over the first k places of some rows' lists. They are null if the part has no liked entry."""

    ndcg: float | None = None
    recall: float | None = Field(None, description="The share of a row's liked entries that its list holds.")
    coverage: float | None = Field(None, description="The share of columns that are in any of the lists.")
    rows: int = 0
    known: "ListFigures | None" = _if_given("On a time split's test: the rows that had entries before.")
    cold: "ListFigures | None" = _if_given("On a time split's test: the others.")


class PartFigures(BaseModel):
    validation: ListFigures
    test: ListFigures


class ListsReport(PartFigures):
    popular: PartFigures = Field(description="The same for a list of the most popular columns.")


class RankingReport(ListsReport):
    k: int = Field(ge=1, le=1000)
    algorithm: str
    liked: float = Field(description="The least value that counted as a hit.")
    factors: int | None = _if_given("The ranker's own. With none, it cannot tell which rows are alike.")
    with_repeats: ListsReport | None = _if_given(
        'With a time split in which rows choose columns again: the lists of `"exclude_known": false`.'
    )
    actions: dict[str, float] | None = _if_given("How many times each action counts. A negative one repels.")
    half_life_days: dict[str, float | None] | None = _if_given(
        "With a time split: that of the `popular` list and that of the `trend`. Null weighs all times alike."
    )


class AttributeOutline(BaseModel):
    name: str
    kind: Kind
    public: bool | None = _if_given("Present for a field of rows that a read key may see.")


class UpdateBounds(Body):
    entries: int | None = Field(None, ge=1, le=2**53, description="So many entries are new.")
    seconds: float | None = Field(
        None, gt=0, le=1e9, description="So long has passed since the live version, or the last update."
    )

    @model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        if self.entries is None and self.seconds is None:
            raise ValueError("give entries, seconds or both")
        return self


class Follow(Body):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"entries": True, "update_after": {"entries": 10000, "seconds": 3600}}]
        }
    )

    entries: bool = Field(
        True,
        description="Answers count what the matrix has gained or lost since the live version's revision.",
    )
    update_after: UpdateBounds | None = Field(
        None, description="Queue an `update` when there is something new and either bound has passed."
    )


class Following(Follow):
    model_config = ConfigDict(json_schema_extra=None)

    model: str
    new_entries: int | None = Field(
        description="About how many have changed since the live version's revision. Null if it has no matrix."
    )
    last_update: str | None = Field(description="The id of the last job that `update_after` queued.")
    attributes: dict[str, list[AttributeOutline]] | None = Field(
        description="While it follows entries: the matrix's, which take the place of the live version's."
    )
    warnings: list[Notice] = Field(description="What keeps it from following, or from being updated.")


class ModelOut(BaseModel):
    model_config = ConfigDict(title="Model")

    name: str
    live_version: int | None = Field(description="Null until a version has been promoted.")
    version: int | None = Field(description="The version that was asked for, or else the live one.")
    pinned: bool = Field(description="No job replaces a pinned version.")
    versions: int = Field(description="How many are stored.")
    matrix: str | None = Field(
        None, description="That of the live version, or else the newest. Null if deleted, or imported."
    )
    follow: Follow | None = Field(None, description="Null unless it follows its matrix.")
    created_at: datetime
    updated_at: datetime

    @classmethod
    def of(cls, row: Row[Any]) -> Self:
        return cls.model_validate(row._asdict() | times_of(row) | {"version": row.live_version})


class VersionOut(BaseModel):
    model_config = ConfigDict(title="Version")

    model: str
    version: int
    live: bool
    pinned: bool
    stage: Literal["train", "refine"]
    algorithm: str = Field(description="The algorithm of the stage that made this version.")
    parent: int | None = Field(description="The version that this one was refined or updated from.")
    matrix: str | None = Field(description="Null if the version was imported.")
    revision: int | None
    job: str | None
    imported: bool
    recipe: dict[str, Any] = Field(
        description="The training as resolved. `refine` is the last of its `refinements`."
    )
    metrics: dict[str, Errors] = Field(description="For `validation` and `test`, where they have entries.")
    baseline: dict[str, Errors] = Field(description="The same for the mean plus biases.")
    ranking: RankingReport | None = Field(None, description="Where the version has a ranker.")
    table: TableReport | None = Field(None, description="Of a table: how well `fill` does in each field.")
    refitted: bool
    trained_entries: int
    rows: int
    columns: int
    attributes: dict[str, list[AttributeOutline]] = Field(
        {}, description="For `rows` and `columns`, if they have any: the fields for `where` and `include`."
    )
    created_at: datetime

    @classmethod
    def of(cls, row: Row[Any]) -> Self:
        manifest, live = row.manifest, row.number == row.live_version
        refinements = [{"prior": "plain"} | recipe for recipe in manifest["refinements"]]
        recipe = manifest["training"] | {
            "transform": manifest["training"].get("transform", "none"),
            "split": manifest["training"]["split"] | row.summary.get("split", {}),
            "refine": refinements[-1] if refinements else None,
            "refinements": refinements,
        }
        origin = {name: row.summary.get(name) for name in ("matrix", "revision", "job")}
        stored = {
            "model": row.model,
            "version": row.number,
            "live": live,
            "pinned": live and row.pinned,
            "stage": "refine" if refinements else "train",
            "parent": row.parent,
            "imported": row.revision_id is None,
            "recipe": recipe,
            "table": manifest.get("table", {}).get("report"),
        }
        # The other fields have the names that the manifest gives them.
        return cls.model_validate(manifest | origin | stored | times_of(row))


class TracedVersion(VersionOut):
    model_config = ConfigDict(title="TracedVersion")

    trace: dict[str, Any] = Field(description="What each stage did: rates, rounds and seconds.")


class LiveBody(Body):
    model_config = ConfigDict(json_schema_extra={"examples": [{"version": 1, "pinned": False}]})

    version: Number
    pinned: bool = Field(
        True, description="Keep it live until this route is called again, whatever jobs make."
    )


class Pair(BaseModel):
    row: QueryId = Field(description="The row's id.", examples=["alice"])
    column: QueryId = Field(description="The column's id.", examples=["m3"])


class PairQuery(ValueOptions, Pair):
    """Pydantic lists the last base's fields first, and the docs should begin with the ids."""


class PredictBody(Body, ValueOptions):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"rows": ["alice", "bob"], "columns": ["m3", "m2"]}]}
    )

    rows: RawIds
    columns: RawIds = Field(description="As many as `rows`.")


class Prediction(BaseModel):
    model: str
    version: int
    row: str
    column: str
    value: float
    basis: Basis = Field(
        description="`row_bias` if the column is unknown, `column_bias` if the row is, and "
        "`attributes` if either has no entries. In a model that follows, `fold_in` if the row has changed or "
        "the column is new."
    )
    lower: float | None = Field(None, description="Only with `interval`.")
    upper: float | None = Field(None, description="Only with `interval`.")
    warnings: list[Notice] = Field([], description=WARNINGS_HELP)


class BatchPrediction(BaseModel):
    model: str
    version: int
    values: list[float]
    basis: list[Basis]
    lower: list[float] | None = Field(None, description="Only with `interval`.")
    upper: list[float] | None = Field(None, description="Only with `interval`.")
    warnings: list[Notice] = Field([], description=WARNINGS_HELP)
