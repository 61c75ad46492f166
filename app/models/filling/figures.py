"""How well a version of a table fills each field, on the wire."""

from typing import Literal

from pydantic import BaseModel, Field


class FieldFigures(BaseModel):
    """Errors on known cells that were hidden, with fills rounded as `fill` does. Null with too few cells."""

    name: str
    kind: Literal["number", "category"]
    cells: int
    error: float | None = Field(description="The RMSE in the field's units, or the share of wrong levels.")
    baseline: float | None = Field(description="The same for the field's mean, or its commonest level.")
    mae: float | None
    baseline_mae: float | None


class TableReport(BaseModel):
    method: Literal["mixture", "factors"] = Field(description="Whichever filled hidden cells better.")
    fields: list[FieldFigures]
