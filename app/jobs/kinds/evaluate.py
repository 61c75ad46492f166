"""`evaluate`: a version's errors on a matrix."""

from typing import Any

from pydantic import BaseModel, Field, create_model
from sqlalchemy import Connection, Row

from app.http.conventions import Body, Name, Number
from app.jobs.kinds.kind import Kind, Manifest, Sources, lock_version
from app.jobs.kinds.learning import VERSION_FIELD, LeftOut
from app.jobs.queue.attempt import Attempt, open_data
from app.jobs.queue.inputs import version_inputs
from app.matrices.store import Revision, find_revision
from app.models.queries.known_pairs import known_shards
from app.models.schemas import Errors
from app.models.store import load_version
from app.storage.database import Database
from core.errors import NeedsValues
from core.split import Data

EvaluateBody = create_model(
    "Evaluating",
    __base__=Body,
    matrix=(Name, Field(description="The entries to score the version on.", examples=["ratings"])),
    revision=(Number | None, Field(None, description="Of that matrix. The default is the newest.")),
    include_trained=(bool, Field(False, description="Also score the pairs that the version was trained on.")),
    **VERSION_FIELD,
)


class EvaluationMetrics(BaseModel):
    all: Errors
    known: Errors = Field(description="Entries whose row and column the version knows.")
    cold: Errors = Field(description="The others.")
    attributes: Errors | None = Field(
        None,
        description="If the version has attributes: the known entries where an id has nothing else.",
        exclude_if=lambda errors: errors is None,
    )


class EvaluationResult(BaseModel):
    model: str
    version: int
    matrix: str
    revision: int
    seconds: float
    metrics: EvaluationMetrics | None = Field(description="Null if the version or the matrix has no values.")
    trained_on: int | None = Field(
        None, description="Entries that were not scored, since the version was trained on their pairs."
    )
    left_out: LeftOut | None = None
    ranking: dict[str, Any] | None = Field(
        None,
        description="With a ranker: `k`, `algorithm`, the figures of `all` rows, and `popular`'s.",
    )


class Evaluate(Kind):
    result = EvaluationResult
    learns = False

    def find_sources(self, connection: Connection, name: str) -> Sources:
        model, named = lock_version(connection, name, self.request["version"])
        entries = find_revision(connection, self.request["matrix"], self.request["revision"], lock=True)
        return Sources(self.request | {"revision": entries.number}, {"entries": entries}, model, named)

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return 0  # It holds one block of entries at a time, and a model that is small enough to serve.

    def run(self, attempt: Attempt) -> dict[str, Any]:
        from core.evaluation import evaluate, evaluate_lists, untrained
        from core.outliers import inliers

        # A block or a shard at a time, so it needs no cluster.
        version, data = attempt.load(load_version), attempt.data()
        model = version.served
        if data.interactions and model.ranker is None:
            raise NeedsValues("Evaluating a version with no ranker")
        has_values = model.has_values and not data.interactions
        source, report = data.source, dict[str, Any](metrics=None)
        if has_values:
            source, report["left_out"] = inliers(source, model.fences)
            include = self.request.get("include_trained", False)
            scored = source if include else untrained(source, version, attempt.load(_trained_data))
            report["trained_on"] = source.entry_count - scored.entry_count
            report["metrics"] = evaluate(model, scored, attempt.run)
        if attempt.version and (ranking := attempt.version.manifest.get("ranking")):
            known = attempt.load(lambda database, version: known_shards(database, version, model))
            figures = evaluate_lists(model, source, known, ranking["k"], attempt.run, data.interactions)
            report["ranking"] = {"algorithm": ranking["algorithm"]} | figures
        return report


def _trained_data(database: Database, version: Row[Any]) -> Data | None:
    with database.read() as connection:
        inputs = version_inputs(connection, version)
    return open_data(database, inputs, {}) if inputs else None
