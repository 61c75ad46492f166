"""The routes that store, describe and download attributes. The one that deletes them is in `app.deletion`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field

from app.errors import Problem
from app.http.conventions import NamePath
from app.http.dependencies import DatabaseDep, IdempotencyDep, SettingsDep
from app.http.problems import problems
from app.http.receive import binary_responses, file_body, receive_file
from app.http.routing import access, guarded_router
from app.keys import caller_role, require_write_key
from app.matrices.attributes.options import AttributeOptions, Side
from app.matrices.attributes.store import (
    StoredAttributes,
    answer_for,
    find_attributes,
    recall,
    without_values,
)
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.routes import FILE, MEDIA_TYPES, SMALL_CHANGE_BYTES, after_change
from app.matrices.schemas import MatrixWarning
from app.matrices.store import Revision, find_revision
from app.processes.pool import ProcessPoolDep
from app.processes.scratch import scratch_folder, send_file
from app.storage.chunks import BundleGone
from app.storage.database import Database, to_datetime
from app.storage.idempotency import Idempotency
from core.attributes import Kind

router = guarded_router("Attributes")
PATH = "/v1/matrices/{name}/attributes/{side}"
SidePath = Annotated[Side, Path(examples=["columns"])]
OptionsQuery = Annotated[AttributeOptions, Query()]
FORMATS = {"csv": MEDIA_TYPES["csv"], "parquet": MEDIA_TYPES["parquet"], "jsonl": "application/jsonl"}
EXAMPLE = {
    "m1": {"title": "Toy Story", "year": 1995, "genres": ["Animation", "Comedy"]},
    "m2": {"title": "Up", "year": 2009, "genres": ["Animation", "Comedy", "Drama"]},
    "m3": {"title": "Heat", "year": 1995, "genres": ["Crime", "Drama"]},
    "m4": {"title": "Fargo", "year": 1996, "genres": ["Comedy", "Crime", "Drama"]},
}
ADDITION = {"m5": {"title": "Coco", "year": 2017, "genres": ["Animation", "Drama"]}}
_REFUSALS = problems(400, 404, 408, 409, 429)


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


@router.put(
    PATH, summary="Replace a side's attributes", responses=_REFUSALS, openapi_extra=file_body(FILE, EXAMPLE)
)
@access("write", upload=True)
async def put_attributes(
    name: NamePath, side: SidePath, options: OptionsQuery, request: Request, idempotency: IdempotencyDep
) -> AttributesOut:
    """The file is a table with one line an id. A model gets them with its next version."""
    return await _store_file(request, name, side, options, idempotency)


@router.post(
    PATH, summary="Add or overwrite attributes", responses=_REFUSALS, openapi_extra=file_body(FILE, ADDITION)
)
@access("write", upload=True, queued_bytes=SMALL_CHANGE_BYTES)
async def add_attributes(
    name: NamePath, side: SidePath, options: OptionsQuery, request: Request, idempotency: IdempotencyDep
) -> AttributesOut:
    """Each cell of the file, even a blank one, replaces the stored one. Other ids and fields stay."""
    with request.app.state.changes.place():
        return await _store_file(request, name, side, options, idempotency)


@router.get(
    PATH,
    summary="Describe or download a side's attributes",
    response_model=AttributesOut,
    responses=binary_responses("The description, or the file.", *FORMATS.values()) | problems(404, 409),
)
@access("read")
async def get_attributes(
    name: NamePath,
    side: SidePath,
    request: Request,
    database: DatabaseDep,
    settings: SettingsDep,
    children: ProcessPoolDep,
    format: Annotated[
        Literal["csv", "parquet", "jsonl"] | None, Query(description="Download them, with a write key.")
    ] = None,
) -> AttributesOut | Response:
    """A download uploads again to the same attributes."""
    if format is None:
        await request.app.state.compactor.try_catching_up(name)
        return await run_in_threadpool(_describe, database, name, side)
    require_write_key(caller_role.get(), "A download of attributes")
    _, stored = await run_in_threadpool(_find, database, name, side)
    async with scratch_folder(settings) as folder:
        path = folder / "attributes"
        task = "app.matrices.downloads:write_attributes"
        await children.write_download(request, task, stored, format, path)
        return send_file(path, FORMATS[format], f"{name}-{side}.{format}", {})


async def _store_file(
    request: Request, name: str, side: Side, options: AttributeOptions, idempotency: Idempotency
) -> AttributesOut:
    state = request.app.state
    if side == "columns" and options.public is False:
        raise Problem(422, "invalid_request", "public: the attributes of columns are always public.")

    def check(digest: str | None) -> dict[str, Any] | None:
        with state.database.read() as connection:
            earlier = None if digest is None else recall(connection, idempotency, digest)
            if earlier is None:
                find_revision(connection, name)
            return earlier

    # Refuse before the body is sent, unless this may be a repeat, which only the body can show.
    if idempotency.key is None:
        await run_in_threadpool(check, None)
    async with scratch_folder(state.settings) as folder:
        file = await receive_file(request, folder)
        answer = await run_in_threadpool(check, file.digest) if idempotency.key else None
        if answer is None:
            task, adds = "app.matrices.attributes.changes:store_file", request.method == "POST"
            await state.compactor.catch_up(name)
            async with state.changes.turn(name):
                answer = await state.children.run(task, name, side, adds, file, options, idempotency)
    await run_in_threadpool(after_change, request, name)
    return _out(answer)


def _find(database: Database, name: str, side: Side) -> tuple[Revision, StoredAttributes]:
    with database.read() as connection:
        matrix = find_revision(connection, name)
        return matrix, find_attributes(connection, matrix, side)


def _describe(database: Database, name: str, side: Side) -> AttributesOut:
    """Describe the attributes. Matches are counted afresh, since the matrix may have gained or lost ids."""
    while True:
        matrix, stored = _find(database, name, side)
        try:
            hashes = stored.hashes(database)
        except BundleGone:  # They were replaced just now.
            continue
        ids = getattr(StoredMatrix.open(database, matrix.id), side)
        return _out(answer_for(matrix, stored, int((ids.find_hashes(hashes) >= 0).sum())))


def _out(answer: dict[str, Any]) -> AttributesOut:
    if answer["side"] == "rows" and caller_role.get() == "read":
        fields = [field if field.get("public") else without_values(field) for field in answer["fields"]]
        answer = answer | {"fields": fields}
    return AttributesOut.model_validate(answer | {"created_at": to_datetime(answer["created_at"])})
