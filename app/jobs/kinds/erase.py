"""The `erase` job's request and result. `app/jobs/erasure.py` does the work."""

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Connection

from app.errors import Problem
from app.http.conventions import Body, RawIds, clean_ids
from app.jobs.attempt import Attempt
from app.jobs.kinds.base import Kind, Manifest, Sources
from app.jobs.tables import ID_FIELDS
from app.matrices.store import Revision, find_revision


class EraseBody(Body):
    model_config = ConfigDict(title="Erasing", json_schema_extra={"examples": [{"whole_rows": ["dave"]}]})

    whole_rows: RawIds = Field([], description="The rows to erase.")
    whole_columns: RawIds = Field([], description="The columns to erase.")


class VersionName(BaseModel):
    model: str
    version: int


class ErasureResult(BaseModel):
    matrix: str
    revision: int = Field(description="The matrix's newest revision.")
    seconds: float
    revisions: list[int] = Field(description="The matrix's revisions that were deleted.")
    versions: list[VersionName] = Field(description="The versions that were deleted.")
    replacements: list[VersionName] = Field(
        description="The versions that are live in place of deleted ones."
    )


class Erase(Kind):
    """Takes ids out of a matrix, its past revisions, its models and the records of its jobs."""

    result = ErasureResult
    learns = False

    def check(self) -> None:
        if not (count := sum(len(self.request[field]) for field in ID_FIELDS)):
            raise Problem(422, "invalid_request", "Nothing to erase: give whole_rows or whole_columns.")
        if count > self.settings.max_batch_pairs:
            raise self.settings.over_limit("max_batch_pairs", f"There are {count} ids")
        self.request = {field: clean_ids(self.request[field], field, self.settings) for field in ID_FIELDS}

    def find_sources(self, connection: Connection, name: str) -> Sources:
        entries = find_revision(connection, name, lock=True)
        return Sources(self.request | {"revision": entries.number}, {"entries": entries})

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return 0  # Each version that it trains again was once trained within the limit.

    def run(self, attempt: Attempt) -> None:
        from app.jobs.erasure import erase

        whole = self.request["whole_rows"], self.request["whole_columns"]
        erase(attempt, attempt.inputs["entries"].on_both_sides(whole))
