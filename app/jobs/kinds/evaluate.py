"""`evaluate`: a version's errors on a matrix."""

from typing import Any

from pydantic import BaseModel, Field, create_model
from sqlalchemy import Connection

from app.http.conventions import Body, Name, Number
from app.jobs.kinds.kind import Kind, Manifest, Sources, lock_version
from app.jobs.kinds.learning import VERSION_FIELD
from app.jobs.queue.attempt import Attempt
from app.matrices.store import Revision, find_revision
from app.models.schemas import Errors
from app.models.store import load_served

EvaluateBody = create_model(
    "Evaluating",
    __base__=Body,
    matrix=(Name, Field(description="The entries to score the version on.", examples=["ratings"])),
    revision=(Number | None, Field(None, description="Of that matrix. The default is the newest.")),
    **VERSION_FIELD,
)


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


class Evaluate(Kind):
    result = EvaluationResult

    def find_sources(self, connection: Connection, name: str) -> Sources:
        model, named = lock_version(connection, name, self.request["version"])
        entries = find_revision(connection, self.request["matrix"], self.request["revision"], lock=True)
        return Sources(self.request | {"revision": entries.number}, {"entries": entries}, model, named)

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return 0  # It holds one block of entries at a time, and a model that is small enough to serve.

    def run(self, attempt: Attempt) -> dict[str, Any]:
        from core.evaluation import evaluate

        # A block at a time, so it needs no cluster.
        return {"metrics": evaluate(attempt.load(load_served), attempt.data().source, attempt.run)}
