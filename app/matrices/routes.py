"""The routes under /v1/matrices, but for those that start a job or delete."""

import logging
import secrets
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, nullcontext
from typing import Annotated, Any, Literal, TypeVar

from fastapi import FastAPI, Query, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool
from sqlalchemy.exc import SQLAlchemyError

from app.errors import Problem
from app.http.conventions import INT32_MAX, NamePath, clean_ids
from app.http.dependencies import DatabaseDep, IdempotencyDep, Page, PagingDep, SettingsDep
from app.http.problems import problems
from app.http.receive import binary_responses, file_body, receive_file
from app.http.routing import access, guarded_router
from app.matrices import store
from app.matrices.events.compactor import CompactorDep
from app.matrices.queue import ChangeQueue
from app.matrices.readers.options import ReadOptions
from app.matrices.schemas import (
    AppendOptions,
    MatrixOut,
    MatrixWarning,
    RemoveRequest,
    RevertRequest,
    UploadOptions,
    describe,
)
from app.matrices.store import holding, matrix_changed
from app.processes.pool import ProcessPoolDep, run_process_pool
from app.processes.scratch import scratch_folder, send_file
from app.settings import Settings
from app.storage.database import Database
from app.storage.idempotency import Idempotency

router = guarded_router("Matrices")
logger = logging.getLogger(__name__)

Found = TypeVar("Found")
RevisionQuery = Annotated[int | None, Query(ge=1, le=INT32_MAX, description="Default: the newest.")]
MEDIA_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet", "mtx": "text/plain"}
SMALL_CHANGE_BYTES = 64 * 1024
FILE = "The file itself, or a form with a `file` part. Its format is told by its content."
EXAMPLE = {
    "entries": [
        [row, f"m{column}", value]
        for row, values in {
            "alice": (4.5, 4, None, 1),
            "bob": (5, None, 2, 1.5),
            "carol": (1, 2, 5, None),
            "dave": (None, 1.5, 4.5, 5),
        }.items()
        for column, value in enumerate(values, 1)
        if value
    ]
}


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.changes = ChangeQueue()
    async with run_process_pool(app, "app.matrices.child"):
        yield


@router.post(
    "/v1/matrices",
    summary="Upload a matrix",
    status_code=201,
    responses=problems(400, 408, 409, 429),
    openapi_extra=file_body(FILE, EXAMPLE),
)
@access("write", upload=True)
async def upload_matrix(
    options: Annotated[UploadOptions, Query()],
    request: Request,
    response: Response,
    idempotency: IdempotencyDep,
) -> MatrixOut:
    """The answer comes once the matrix is durably stored. An ordinary file needs no options."""
    name = options.name or f"matrix-{secrets.token_hex(4)}"
    matrix = await _store_file(request, "upload", name, options, idempotency)
    response.headers["Location"] = f"/v1/matrices/{matrix.name}"
    return matrix


@router.get("/v1/matrices", summary="List matrices")
@access("read")
async def list_matrices(database: DatabaseDep, compactor: CompactorDep, paging: PagingDep) -> Page[MatrixOut]:
    found, _ = await _read(database, store.list_matrices, paging)
    behind = await compactor.try_catching_up(*(revision.name for revision in found if revision.name))
    # Read again even if this compacted nothing, since another request may have just done so.
    found, cursor = await _read(database, store.list_matrices, paging)
    return Page(items=[_described(revision, behind) for revision in found], next=cursor)


@router.get("/v1/matrices/{name}", summary="Describe a matrix", responses=problems(404))
@access("read")
async def describe_matrix(
    name: NamePath, database: DatabaseDep, compactor: CompactorDep, revision: RevisionQuery = None
) -> MatrixOut:
    behind = await compactor.try_catching_up(name) if revision is None else {}
    return _described(await _read(database, store.find_revision, name, revision), behind)


@router.post(
    "/v1/matrices/{name}/entries",
    summary="Add, overwrite or replace entries",
    responses=problems(400, 404, 408, 409, 429),
    openapi_extra=file_body(FILE, {"entries": [["alice", "m3", 2], ["erin", "m1", 4]]}),
)
@access("write", upload=True, queued_bytes=SMALL_CHANGE_BYTES)
async def add_entries(
    name: NamePath, options: Annotated[AppendOptions, Query()], request: Request, idempotency: IdempotencyDep
) -> MatrixOut:
    """Makes a new revision. Models are unchanged until they are updated."""
    terms = options.corrects, options.on_repeat == "error"
    with request.app.state.changes.place():
        return await _store_file(request, options.mode, name, options, idempotency, *terms)


@router.get(
    "/v1/matrices/{name}/entries",
    summary="Download the entries",
    response_class=Response,
    responses=binary_responses("The file.", *MEDIA_TYPES.values()) | problems(404, 409),
)
async def download_entries(
    name: NamePath,
    request: Request,
    database: DatabaseDep,
    settings: SettingsDep,
    children: ProcessPoolDep,
    format: Literal["csv", "parquet", "mtx"] = "csv",
    revision: RevisionQuery = None,
    times: Annotated[bool, Query(description="Add a field `time`, blank where an entry has none.")] = False,
    observations: Annotated[
        bool,
        Query(
            description="Give every observation, with its `time` and any `action`, in place of the entries."
        ),
    ] = False,
    layout: Annotated[
        Literal["triples", "table"],
        Query(description="`table` gives a line for each row, with its blanks, and a category as one field."),
    ] = "triples",
) -> Response:
    """A CSV or Parquet download of triples uploads again to the same fingerprint."""
    if layout == "table" and (times or observations or format == "mtx"):
        raise Problem(422, "invalid_request", "A table has no place for times, and is in csv or parquet.")
    if (times or observations) and format == "mtx":
        detail = (
            "Matrix Market has no place for times. Set `format` to csv or parquet, or ask for plain entries."
        )
        raise Problem(422, "invalid_request", detail)
    found = await _find(request, name, revision)
    held = holding(database, found.id) if found.events else nullcontext()
    async with contextmanager_in_threadpool(held), scratch_folder(settings) as folder:
        path = folder / "entries"
        task, *options = (
            ("app.matrices.wide_download:write_wide",)
            if layout == "table"
            else ("app.matrices.downloads:write_entries", times, observations)
        )
        await children.write_download(request, task, found.id, format, path, *options)
        return send_file(
            path, MEDIA_TYPES[format], f"{name}.{format}", {"X-Matrix-Revision": str(found.number)}
        )


@router.post(
    "/v1/matrices/{name}/remove", summary="Remove rows, columns or entries", responses=problems(404, 409)
)
async def remove_entries(
    name: NamePath,
    body: RemoveRequest,
    request: Request,
    settings: SettingsDep,
    children: ProcessPoolDep,
) -> MatrixOut:
    """Makes a new revision, which holds no trace of an id that lost its last entry."""
    whole, pairs = await run_in_threadpool(_ids_to_remove, body, settings)
    await _find(request, name)
    async with request.app.state.changes.turn(name):
        revision = await children.run("app.matrices.revisions.changes:remove", name, whole, pairs)
    await run_in_threadpool(after_change, request, name)
    return describe(revision)


@router.get("/v1/matrices/{name}/revisions", summary="List a matrix's revisions", responses=problems(404))
@access("read")
async def list_revisions(
    name: NamePath, database: DatabaseDep, compactor: CompactorDep, paging: PagingDep
) -> Page[MatrixOut]:
    await compactor.try_catching_up(name)
    found, cursor = await _read(database, store.list_revisions, name, paging)
    return Page(items=[describe(revision) for revision in found], next=cursor)


@router.post("/v1/matrices/{name}/revert", summary="Go back to an old revision", responses=problems(404))
def revert_matrix(name: NamePath, body: RevertRequest, request: Request, database: DatabaseDep) -> MatrixOut:
    """Makes a new revision with the old one's entries, so a revert can be undone too."""
    with database.read() as connection:
        old = store.find_revision(connection, name, body.revision)
    # Without the hold, the revision that compaction adds could get the old one pruned.
    with holding(database, old.id):
        request.app.state.compactor.catch_up_blocking(name)
        with database.write() as connection:
            revision = store.revert(connection, name, body.revision)
    after_change(request, name)
    return describe(revision)


async def _store_file(
    request: Request, change: str, name: str, options: ReadOptions, idempotency: Idempotency, *terms: Any
) -> MatrixOut:
    database, settings = request.app.state.database, request.app.state.settings

    def check(digest: str | None) -> store.Revision | None:
        with database.read() as connection:
            earlier = None if digest is None else store.recall(connection, idempotency, digest)
            if earlier is None:
                (store.require_free if change == "upload" else store.find_revision)(connection, name)
            return earlier

    # Refuse before the body is sent, unless this may be a repeat, which only the body can show.
    if idempotency.key is None:
        await run_in_threadpool(check, None)
    async with scratch_folder(settings) as folder:
        file = await receive_file(request, folder)
        revision = await run_in_threadpool(check, file.digest) if idempotency.key else None
        if revision is None:
            # As the plain class, which the child can unpickle without importing these schemas.
            plain = ReadOptions.model_construct(
                **{key: getattr(options, key) for key in ReadOptions.model_fields}
            )
            task = "app.matrices.revisions.changes:store_file"
            if change != "upload":
                await request.app.state.compactor.catch_up(name)
            async with nullcontext() if change == "upload" else request.app.state.changes.turn(name):
                revision = await request.app.state.children.run(
                    task, change, name, file, plain, idempotency, *terms
                )
    if change != "upload":
        await run_in_threadpool(after_change, request, name)
    return describe(revision)


def _ids_to_remove(body: RemoveRequest, settings: Settings) -> tuple[tuple[list[str], ...], ...]:
    if not (body.whole_rows or body.whole_columns or body.pairs):
        raise Problem(422, "invalid_request", "Nothing to remove: give whole_rows, whole_columns or pairs.")
    if len(body.pairs) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"There are {len(body.pairs)} pairs")
    whole = tuple(
        clean_ids(getattr(body, field), field, settings) for field in ("whole_rows", "whole_columns")
    )
    return whole, tuple(clean_ids([pair[side] for pair in body.pairs], "pairs", settings) for side in (0, 1))


async def _find(request: Request, name: str, number: int | None = None) -> store.Revision:
    """Find a revision. With no number, it is one that holds every event acknowledged so far."""
    if number is None:
        await request.app.state.compactor.catch_up(name)
    return await _read(request.app.state.database, store.find_revision, name, number)


async def _read(database: Database, query: Callable[..., Found], *arguments: Any) -> Found:
    def read() -> Found:
        with database.read() as connection:
            return query(connection, *arguments)

    return await run_in_threadpool(read)


def _described(revision: store.Revision, behind: Mapping[str, Any]) -> MatrixOut:
    matrix = describe(revision)
    if matrix.name in behind:
        matrix.warnings.append(MatrixWarning(**behind[matrix.name]))
    return matrix


def after_change(request: Request, name: str) -> None:
    """Announce a change and prune old revisions.

    The change is stored, so a failure must not reach the client.
    """
    matrix_changed.send(name)
    try:
        request.app.state.prune_revisions()
    except SQLAlchemyError:
        logger.warning("Old revisions were left for a later pass.")
