"""What a client may say about a table to fill, and what it is told of the answer."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from app.http.conventions import INT32_MAX
from app.matrices.readers.options import FIELD_HINT, FileOptions
from app.models.parameters import VERSION_HELP

MOST_DRAWS = 100


class FillOptions(FileOptions):
    id_field: str | None = Field(None, description=f"The field of row ids, if it has one. {FIELD_HINT}")
    ignore_fields: list[str] = Field(
        [], description=f"Fields to neither read nor fill; repeatable. {FIELD_HINT}"
    )
    version: int | None = Field(None, ge=1, le=INT32_MAX, description=VERSION_HELP)
    interval: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Add `FIELD_lower` and `FIELD_upper` for numbers, which hold the true value with this "
        "probability, and `FIELD_probability` for categories.",
    )
    to: Literal["csv", "xlsx", "parquet", "json"] | None = Field(
        None, description="The answer's format; `json` is a list of objects. Default: the file's own."
    )
    draws: int | None = Field(
        None,
        ge=1,
        le=MOST_DRAWS,
        description="Answer with so many copies for multiple imputation, numbered in a first field `draw`. "
        "Their fills are drawn at random, and differ as much as the true values are in doubt.",
    )
    seed: int = Field(0, ge=0, le=INT32_MAX, description="The same seed gives the same draws.")

    @model_validator(mode="after")
    def _has_one_kind_of_doubt(self) -> Self:
        if self.draws and self.interval:
            raise ValueError("`interval` does not go with `draws`, whose spread shows the same")
        return self


@dataclass(frozen=True)
class FillReport:
    # As the option `format` names it.
    format: str
    filled: int
    left_blank: int
    warnings: list[dict[str, str]]
