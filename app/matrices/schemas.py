"""The requests and answers of the matrix routes."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from app.http.conventions import Body, Fingerprint, Name, Notice, Number, RawIds
from app.matrices.readers.options import Kind, ReadOptions
from app.matrices.store import Revision
from app.storage.database import to_datetime


class UploadOptions(ReadOptions):
    name: Name | None = Field(
        None, description="Default: one is made up.", json_schema_extra={"example": "ratings"}
    )


class AppendOptions(ReadOptions):
    mode: Literal["append", "replace"] = Field(
        "append",
        description="`append` adds and overwrites entries, or adds to the counts of interactions. "
        "`replace` swaps them all.",
    )
    corrects: Number | None = Field(
        None, description="The newest revision, if a file was added in it: this file takes that one's place."
    )
    on_repeat: Literal["add", "error"] = Field(
        "add", description="What to do with a file that is already among the last 50 that the matrix holds."
    )

    @model_validator(mode="after")
    def _corrects_only_an_append(self) -> Self:
        if self.corrects and self.mode == "replace":
            raise ValueError("corrects is for an append, so it cannot go with mode=replace")
        return self


class RemoveRequest(Body):
    model_config = ConfigDict(json_schema_extra={"examples": [{"pairs": [["alice", "m1"]]}]})

    whole_rows: RawIds = Field([], description="Rows to remove, with their entries and attributes.")
    whole_columns: RawIds = Field([], description="Columns to remove, with their entries and attributes.")
    pairs: list[Annotated[RawIds, Field(min_length=2, max_length=2)]] = Field(
        [], description="Single entries to remove, each as `[row, column]`."
    )


class RevertRequest(Body):
    revision: Number = Field(description="The revision whose entries to bring back.", examples=[1])


class ValueSummary(BaseModel):
    min: float
    max: float
    mean: float
    std: float


class Histogram(BaseModel):
    edges: list[float] = Field(description="One more than `counts`. A bin includes its lower edge.")
    counts: list[int]


class Distribution(BaseModel):
    values: Histogram
    row_entries: Histogram = Field(description="Rows, by how many entries they have.")
    column_entries: Histogram = Field(description="Columns, by how many entries they have.")


class TimeRange(BaseModel):
    first: datetime
    last: datetime


class MatrixWarning(Notice):
    count: int


class Removed(BaseModel):
    rows: int
    columns: int
    entries: int


class MatrixOut(BaseModel):
    """One revision of a matrix."""

    model_config = ConfigDict(title="Matrix")

    name: str
    revision: int
    change: Literal["upload", "append", "replace", "remove", "revert"] = Field(
        description="What made this revision."
    )
    kind: Kind = Field(description="With `interactions`, an entry's value is how often its pair occurs.")
    symmetric: bool = Field(False, description="Whether (a, b) and (b, a) are one entry, and counted once.")
    rows: int = Field(description="Rows that have an entry.")
    columns: int = Field(description="Columns that have an entry.")
    entries: int = Field(description="Pairs that have a value.")
    observations: int = Field(description="With times or actions, a pair keeps each time that it was given.")
    actions: dict[str, int] = Field({}, description="How many observations have each action.")
    density: float
    values: ValueSummary
    times: TimeRange | None = Field(
        None, description="Of the observations that have a time; null if none has."
    )
    distribution: Distribution
    fingerprint: Fingerprint = Field(
        description="Depends on the set of entries alone, not on order, format or times."
    )
    read_as: dict[str, Any] = Field(description="How the file was read.")
    warnings: list[MatrixWarning] = []
    added: int | None = Field(None, description="After an append: entries for pairs that had none.")
    overwritten: int | None = Field(
        None, description="After an append: entries that took another's place, or added to its count."
    )
    added_to: int | None = Field(None, description="After a correction: the revision that the file went on.")
    events: int | None = Field(None, description="After an append that events made: how many they were.")
    removed: Removed | None = Field(None, description="After a removal: what went.")
    reverted_to: int | None = Field(None, description="After a revert: the revision that was brought back.")
    created_at: datetime


def describe(revision: Revision) -> MatrixOut:
    counts = {
        "revision": revision.number,
        "entries": revision.pairs,
        "observations": revision.observations,
        "density": revision.entries / (revision.rows * revision.columns),
    }
    made: dict[str, Any] = {"kind": revision.kind, "created_at": to_datetime(revision.created_at)}
    if times := revision.summary.get("times"):
        made["times"] = TimeRange(first=_moment(times[0]), last=_moment(times[1]))
    return MatrixOut.model_validate(vars(revision) | revision.summary | revision.report | counts | made)


def _moment(milliseconds: int) -> datetime:
    try:
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=milliseconds)
    except OverflowError:
        return (datetime.min if milliseconds < 0 else datetime.max).replace(tzinfo=UTC)
