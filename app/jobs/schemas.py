"""Jobs, their results and their learning curves on the wire."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Row

from app.models.schemas import Errors
from app.storage.database import to_datetime

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Kind = Literal["train", "refine", "update", "evaluate", "compare"]


class Notice(BaseModel):
    code: str
    detail: str


class Progress(BaseModel):
    stage: str = Field(
        description="An algorithm's name, or `prepare`, `regularization`, `refit` or `publish`."
    )
    step: int = Field(description="The epoch or round within the stage.")
    fraction: float = Field(description="An estimate of how much of the whole job is done.")
    validation: dict[str, float | None] | None = Field(description="`rmse` and `mae`, as last measured.")


class HistoryPoint(Progress):
    index: int = Field(description="Rises through the job. Pass the last one seen as `after`.")
    attempt: int = Field(description="A new attempt starts the curve again.")
    details: dict[str, Any] = Field(
        description="As they apply: `learning_rate`, `swarm` (every particle's rate), `regularization`, "
        "`accepted`, `recipe`, `seed` and `seconds`."
    )


class VersionResult(BaseModel):
    """What train, refine and update give."""

    model: str
    version: int = Field(
        description="The last version made, or the parent if refining did not improve on it."
    )
    versions: list[int] = Field(description="Every version that the job made.")
    improved_on_parent: bool | None = Field(description="Null if nothing was refined.")
    seconds: float
    promoted: bool
    promotion_reason: str
    refitted: bool
    trained_entries: int
    metrics: dict[str, Errors] = Field(description="For `validation` and `test`, where they have entries.")
    baseline: dict[str, Errors] = Field(description="The same for the mean plus biases.")


class EvaluationMetrics(BaseModel):
    all: Errors
    known: Errors = Field(description="Entries whose row and column the version knows.")
    cold: Errors = Field(description="The others.")


class EvaluationResult(BaseModel):
    model: str
    version: int
    matrix: str
    revision: int
    seconds: float
    metrics: EvaluationMetrics


class Spread(BaseModel):
    mean: float | None
    std: float | None


class RecipeReport(BaseModel):
    model_config = ConfigDict(extra="allow")

    name: str
    rmse: Spread
    mae: Spread
    iterations: Spread
    seconds: Spread
    wins: int = Field(description="Against each other recipe, for each seed and both errors.")
    losses: int
    friedman_rank: float = Field(description="The mean rank. 1 is the best.")
    runs: list[dict[str, Any]] = Field(
        description="`seed`, `rmse`, `mae`, `iterations` and `seconds` of each."
    )


class ComparisonResult(BaseModel):
    model_config = ConfigDict(extra="allow")

    matrix: str
    revision: int
    seconds: float
    seeds: list[int]
    part: Literal["test", "validation"] = Field(description="The entries that the errors were measured on.")
    recipes: list[RecipeReport]
    baseline: dict[str, Spread] = Field(description="`rmse` and `mae` of the mean plus biases.")
    friedman_p: float | None


class Job(BaseModel):
    id: str
    kind: Kind
    state: State
    model: str | None
    matrix: str | None
    attempt: int = Field(description="0 until it first starts.")
    request: dict[str, Any] = Field(description="With defaults filled in.")
    progress: Progress | None
    result: VersionResult | EvaluationResult | ComparisonResult | None
    error: Notice | None
    warnings: list[Notice]
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, row: Row[Any]) -> "Job":
        stored = row._asdict()
        times = {
            name: to_datetime(at) for name, at in stored.items() if name.endswith("_at") and at is not None
        }
        return cls.model_validate(stored | times | {"id": row.public_id})
