"""The answer of the attribute routes."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from app.matrices.attributes.options import Side
from app.matrices.schemas import MatrixWarning
from core.attributes import Kind


class AttributeField(BaseModel):
    name: str
    kind: Kind = Field(description="Nothing is learned from a `label`. A date is a `number`, in years.")
    public: bool | None = Field(
        None,
        description="Present for a field of rows that a read key may see. Of any other field of rows, "
        "it gets no `min`, `max` or `commonest`.",
        exclude_if=lambda value: value is None,
    )
    filled: int = Field(description="Ids for which it is not blank.")
    levels: int = Field(description="Its distinct values, or tags.")
    min: float | None = Field(None, description="Of a number, as is `max`.")
    max: float | None = None
    commonest: list[str] = Field([], description="Of a category or tags: the first few levels.")


class AttributesOut(BaseModel):
    """The attributes of a matrix's rows, or of its columns."""

    model_config = ConfigDict(title="Attributes")

    matrix: str
    side: Side
    ids: int = Field(description="Ids that have attributes.")
    matched: int = Field(description="Those of them that have an entry in the matrix's newest revision.")
    unmatched: int = Field(description="The others. A model knows them by their attributes alone.")
    without_attributes: int = Field(description="Ids of the matrix that have none.")
    fields: list[AttributeField]
    read_as: dict[str, Any] = Field(
        {}, description="How the last file was read. A removal empties it, and `warnings`."
    )
    warnings: list[MatrixWarning] = []
    added: int | None = Field(None, description="After a POST: ids that had no attributes.")
    overwritten: int | None = Field(None, description="After a POST: ids that had.")
    created_at: datetime
