"""Jobs and their learning curves, as the API shows them."""

from datetime import datetime
from typing import Any, Literal, Union

from pydantic import BaseModel, Field
from sqlalchemy import Row

from app.http.conventions import Notice
from app.jobs.kinds import KINDS
from app.jobs.tables import request_without_ids
from app.storage.database import times_of

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
KindName: Any = Literal[tuple(KINDS)]
Result: Any = Union[tuple(kind.result for kind in KINDS.values())]  # noqa: UP007


class JobProgress(BaseModel):
    stage: str = Field(
        description="An algorithm's name, or `prepare`, `preset`, `transform`, `regularization`, "
        "`refit`, `ranking`, `filling` or `publish`."
    )
    step: int = Field(description="The epoch or round within the stage.")
    fraction: float = Field(description="An estimate of how much of the whole job is done.")
    validation: dict[str, float | None] | None = Field(description="Each metric, as last measured.")


class HistoryPoint(JobProgress):
    index: int = Field(description="Rises through the job. Pass the last one seen as `after`.")
    attempt: int = Field(description="A new attempt starts the curve again.")
    details: dict[str, Any] = Field(
        description="As they apply: `learning_rate`, `swarm` (every particle's rate), `regularization`, "
        "`accepted`, `transform` and its trial's `loss`, `recipe`, `seed` and `seconds`."
    )


class Job(BaseModel):
    id: str
    kind: KindName
    state: State
    model: str | None
    matrix: str | None
    attempt: int = Field(description="0 until it first starts.")
    request: dict[str, Any] = Field(description="With defaults filled in.")
    progress: JobProgress | None
    result: Result | None
    error: Notice | None
    warnings: list[Notice]
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, row: Row[Any]) -> "Job":
        shown = {"id": row.public_id, "request": request_without_ids(row.request)}
        return cls.model_validate(row._asdict() | times_of(row) | shown)
