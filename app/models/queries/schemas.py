"""The requests and answers of recommend, similar and fold-in."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from app.http.conventions import INT32_MAX, Body, Id, Notice, RawIds, Value
from app.models.parameters import LookupOptions, ValueOptions
from core.model import Axis

Basis = Literal[
    "factors", "row_bias", "column_bias", "global_mean", "attributes", "fold_in", "ranker", "popular"
]
By = Literal["relevance", "value"]
BY_HELP = "`relevance`, the default where there is a ranker: what would be chosen. `value`: what scores best."


class ListRequest(Body, LookupOptions):
    row: Id | None = None
    column: Id | None = None
    rows: RawIds | None = Field(None, description="In place of `row`: a list for each, under `lists`.")
    columns: RawIds | None = Field(None, description="The same in place of `column`.")
    by: By | None = Field(None, description=BY_HELP)
    n: int = Field(10, ge=1, description="The most items to return.")
    offset: int = Field(0, ge=0, description="Skip so many items first.")
    exclude: RawIds = Field([], description="Ids to leave out.")
    candidates: RawIds | None = Field(None, description="Rank only these ids. Default: all.")
    min_entries: int = Field(0, ge=0, le=INT32_MAX, description="Leave out ids trained on fewer entries.")
    where: dict[str, Any] = Field(
        {},
        description="Keep ids by attribute. For each field: a value, a list of values, or an object with "
        "some of `any`, `all`, `not`, `contains` (words in a text), `gte`, `gt`, `lte` and `lt`.",
    )
    max_per: dict[str, Annotated[int, Field(ge=1, le=INT32_MAX)]] = Field(
        {}, description="For each attribute, the most items that may have one value of it."
    )
    include: list[str] = Field([], description="Attributes to return with each item.")

    @property
    def axis(self) -> Axis:
        return "row" if self.column is None and self.columns is None else "column"

    @property
    def many(self) -> list[Any] | None:
        return self.columns if self.rows is None else self.rows

    @property
    def id_fields_given(self) -> int:
        return sum(given is not None for given in (self.row, self.column, self.rows, self.columns))


class RecommendRequest(ListRequest, ValueOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"row": "alice", "n": 10}]})

    known: dict[str, Value] | None = Field(
        None, description="The newest entries, as id: value. They are added to those of `row` or `column`."
    )
    history: RawIds | None = Field(
        None, description="Columns that were chosen, oldest first, after those of `row`. Alone, a visitor's."
    )
    order: Literal["highest", "lowest"] = Field("highest", description="Which values are the best.")
    exclude_known: bool = Field(
        True,
        description="Leave out what is in `known`, `history`, or the version's revision (if it follows, the "
        "matrix). With false, a list by relevance is tuned for what is chosen again.",
    )
    explain: bool = Field(False, description="Add `because` to each item.")

    @model_validator(mode="after")
    def _names_one_id_or_list(self) -> Self:
        if self.id_fields_given > 1:
            raise ValueError("give row or column, not both; rows and columns take their place")
        if self.history is not None and (self.many is not None or self.axis == "column"):
            raise ValueError("history is one row's columns, so it can go only with row")
        if self.many is not None and self.known is not None:
            raise ValueError("known is one row's or column's entries, so it cannot go with rows or columns")
        if self.order == "lowest" and self.by == "relevance":
            raise ValueError('order "lowest" is for lists by value')
        return self


class SimilarRequest(ListRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"column": "m1", "n": 10}]})

    @model_validator(mode="after")
    def _names_one_id_or_list(self) -> Self:
        if self.id_fields_given != 1:
            raise ValueError("give either row or column, or for many, rows or columns")
        return self


class FoldInRequest(Body, ValueOptions):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"known": {"m1": 5, "m4": 1}, "columns": ["m2", "m3"]}]}
    )

    known: dict[str, Value] = Field({}, description="The new row's (or column's) entries, as id: value.")
    attributes: dict[str, Any] = Field({}, description="Its attributes, as field: value. Tags are a list.")
    columns: RawIds | None = Field(None, description="For a new row: the columns to predict.")
    rows: RawIds | None = Field(None, description="For a new column: the rows to predict.")

    @model_validator(mode="after")
    def _has_one_side(self) -> Self:
        if (self.rows is None) == (self.columns is None):
            raise ValueError("give either columns, for a new row, or rows, for a new column")
        return self


class Answer(BaseModel):
    model: str
    version: int
    warnings: list[Notice] = Field([], description="Present if something was ignored or fell back.")


class Named(BaseModel):
    id: str
    attributes: dict[str, float | str | list[str] | None] | None = Field(None, description="With `include`.")


class Listed(Named):
    basis: Literal["attributes"] | None = Field(None, description="Present if this id has no entries.")


class Reason(Named):
    weight: float = Field(description="What this entry adds to the item's score.")


class Item(Listed):
    score: float | None = Field(None, description="Present by relevance. Higher is likelier to be chosen.")
    value: float | None = Field(None, description="Present unless the model is of interactions.")
    lower: float | None = Field(None, description="Present with `interval`.")
    upper: float | None = Field(None, description="Present with `interval`.")
    because: list[Reason] | None = Field(
        None, description="With `explain`: the liked entries that weigh most."
    )


class Neighbour(Listed):
    value: float = Field(description="The cosine, from -1 to 1.")
    score: float | None = Field(None, description="Present by relevance, and the same as `value`.")


class Owner(BaseModel):
    row: str | None = Field(None, description="Present with `rows`.")
    column: str | None = Field(None, description="Present with `columns`.")


class OneList(Owner):
    basis: Basis
    items: list[Item]


class OneNeighbourhood(Owner):
    items: list[Neighbour]


class Recommendations(Answer):
    basis: Basis | None = None
    items: list[Item] | None = Field(None, description="Best first.")
    lists: list[OneList] | None = Field(None, description="For many, in place of `basis` and `items`.")


class Neighbours(Answer):
    items: list[Neighbour] | None = Field(None, description="Nearest first.")
    lists: list[OneNeighbourhood] | None = Field(None, description="For many, in place of `items`.")


class FoldedValues(Answer):
    values: list[float]
    basis: list[Basis]
    entries_used: int = Field(description="How many of `known` the model could use.")
    lower: list[float] | None = Field(None, description="Present with `interval`.")
    upper: list[float] | None = Field(None, description="Present with `interval`.")
