"""The requests and answers of recommend, similar and fold-in."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from app.http.conventions import INT32_MAX, Body, Id, Notice, RawIds, Value
from app.models.parameters import LookupOptions, ValueOptions

Basis = Literal["factors", "row_bias", "column_bias", "global_mean", "fold_in"]


class RankingQuestion(Body, LookupOptions):
    row: Id | None = None
    column: Id | None = None
    n: int = Field(10, ge=1, description="The most items to return.")
    exclude: RawIds = Field([], description="Ids to leave out.")
    candidates: RawIds | None = Field(None, description="Rank only these ids. Default: all.")
    min_entries: int = Field(0, ge=0, le=INT32_MAX, description="Leave out ids trained on fewer entries.")


class RecommendRequest(RankingQuestion, ValueOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"row": "alice", "n": 10}]})

    known: dict[str, Value] | None = Field(
        None, description="The newest entries, as id: value. They are added to those of `row` or `column`."
    )
    order: Literal["highest", "lowest"] = Field("highest", description="Which values are the best.")
    exclude_known: bool = Field(
        True, description="Leave out what is in the version's revision, or in `known`."
    )

    @model_validator(mode="after")
    def _has_one_subject(self) -> Self:
        if self.row is not None and self.column is not None:
            raise ValueError("give row or column, not both")
        if self.row is None and self.column is None and self.known is None:
            raise ValueError("give row, column or known")
        return self


class SimilarRequest(RankingQuestion):
    model_config = ConfigDict(json_schema_extra={"examples": [{"column": "m1", "n": 10}]})

    @model_validator(mode="after")
    def _has_one_subject(self) -> Self:
        if (self.row is None) == (self.column is None):
            raise ValueError("give either row or column")
        return self


class FoldInRequest(Body, ValueOptions):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"known": {"m1": 5, "m4": 1}, "columns": ["m2", "m3"]}]}
    )

    known: dict[str, Value] = Field({}, description="The new row's (or column's) entries, as id: value.")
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


class Item(BaseModel):
    id: str
    value: float
    lower: float | None = Field(None, description="Present with `interval`.")
    upper: float | None = Field(None, description="Present with `interval`.")


class Recommendations(Answer):
    basis: Basis
    items: list[Item] = Field(description="Best first.")


class Neighbour(BaseModel):
    id: str
    value: float = Field(description="The cosine, from -1 to 1.")


class Neighbours(Answer):
    items: list[Neighbour] = Field(description="Nearest first.")


class FoldedValues(Answer):
    values: list[float]
    basis: list[Basis]
    entries_used: int = Field(description="How many of `known` the model could use.")
    lower: list[float] | None = Field(None, description="Present with `interval`.")
    upper: list[float] | None = Field(None, description="Present with `interval`.")
