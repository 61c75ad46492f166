"""The routes that rank and fold in, and those that turn a version into a file and back."""

from pathlib import Path
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import Row

from app.http.conventions import NamePath
from app.http.dependencies import DatabaseDep, SettingsDep
from app.http.problems import problems
from app.http.receive import file_body, receive_file
from app.matrices.children import ChildrenDep
from app.matrices.routes import binary_responses
from app.models.catalog import find_version
from app.models.parameters import VersionQuery, agree
from app.models.queries import answers
from app.models.queries.schemas import (
    ClipQuery,
    FoldedValues,
    FoldInRequest,
    IntervalQuery,
    Neighbours,
    Question,
    Recommendations,
    RecommendRequest,
    SimilarRequest,
    UnknownQuery,
)
from app.models.schemas import VersionOut
from app.processes.scratch import scratch_folder, send_file
from app.storage.database import Database

router = APIRouter(tags=["Queries"])

TABLE_TYPES = {"csv": "text/csv", "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"}
EXPORT_TYPE = "application/octet-stream"


@router.post(
    "/v1/models/{name}/recommend",
    summary="Recommend columns for a row, or rows for a column",
    response_model=Recommendations,
    responses=problems(404, 409),
)
def recommend(
    name: NamePath,
    body: RecommendRequest,
    request: Request,
    database: DatabaseDep,
    version: VersionQuery = None,
    unknown: UnknownQuery = None,
    clip: ClipQuery = None,
    interval: IntervalQuery = None,
) -> Response:
    """Ranked by the unclipped value. An unknown row gets the columns that are best for anyone."""
    inquiry = _inquiry(request, name, body, version, unknown, clip, interval)
    return _json(answers.recommend(inquiry, database, body))


@router.post(
    "/v1/models/{name}/similar",
    summary="Find the rows or columns nearest to one",
    response_model=Neighbours,
    responses=problems(404),
)
def similar(
    name: NamePath,
    body: SimilarRequest,
    request: Request,
    version: VersionQuery = None,
    unknown: UnknownQuery = None,
) -> Response:
    """Nearest by the cosine of their factors. An id that the model does not know is a 404."""
    return _json(answers.similar(_inquiry(request, name, body, version, unknown), body))


@router.post(
    "/v1/models/{name}/fold-in",
    summary="Predict for a row or column that the model never saw",
    response_model=FoldedValues,
    responses=problems(404),
)
def fold_in(
    name: NamePath,
    body: FoldInRequest,
    request: Request,
    version: VersionQuery = None,
    unknown: UnknownQuery = None,
    clip: ClipQuery = None,
    interval: IntervalQuery = None,
) -> Response:
    """One exact solve fits a vector to `known`. Nothing is stored."""
    return _json(answers.fold(_inquiry(request, name, body, version, unknown, clip, interval), body))


@router.get(
    "/v1/models/{name}/completed",
    summary="Download the whole table with its blanks filled",
    response_class=Response,
    responses=binary_responses("The table.", *TABLE_TYPES.values()) | problems(404, 409),
)
async def download_completed(
    name: NamePath,
    request: Request,
    database: DatabaseDep,
    settings: SettingsDep,
    children: ChildrenDep,
    format: Literal["csv", "xlsx"] = "csv",
    version: VersionQuery = None,
    clip: ClipQuery = None,
) -> Response:
    """It is in upload order, with its known entries kept. `X-Model-Version` names the version."""
    found = await run_in_threadpool(_find, database, name, version)
    async with scratch_folder(settings) as folder:
        task = "app.models.queries.completed:write_completed"
        await children.write_download(request, task, found.id, format, clip is not False, folder / "table")
        return _send(folder / "table", TABLE_TYPES[format], found, f"-completed.{format}")


@router.get(
    "/v1/models/{name}/export",
    summary="Export a version as an .npz file",
    response_class=Response,
    responses=binary_responses("The file.", EXPORT_TYPE) | problems(404, 409),
)
async def export_version(
    name: NamePath,
    request: Request,
    database: DatabaseDep,
    settings: SettingsDep,
    children: ChildrenDep,
    version: VersionQuery = None,
    known_pairs: Annotated[
        bool, Query(description="Include which pairs are known, which `exclude_known` needs after an import.")
    ] = True,
) -> Response:
    """NumPy alone can predict from the file. `X-Model-Version` names the version."""
    found = await run_in_threadpool(_find, database, name, version)
    async with scratch_folder(settings) as folder:
        task = "app.models.queries.transfer:write_export"
        await children.write_download(request, task, found.id, known_pairs, folder / "export")
        return _send(folder / "export", EXPORT_TYPE, found, ".npz")


@router.post(
    "/v1/models/{name}/import",
    summary="Import an exported version",
    status_code=201,
    responses=problems(400, 408, 429),
    openapi_extra=file_body("A file from the export route."),
)
async def import_version(
    name: NamePath,
    request: Request,
    response: Response,
    settings: SettingsDep,
    children: ChildrenDep,
    promote: Annotated[bool, Query(description="Make it live, unless the live version is pinned.")] = True,
) -> VersionOut:
    """The file is checked in full, then becomes the model's next version. A new name makes a model."""
    async with scratch_folder(settings) as folder:
        file = await receive_file(request, folder)
        imported: VersionOut = await children.run(
            "app.models.queries.transfer:store_import", name, promote, file.path
        )
    await run_in_threadpool(request.app.state.cache.refresh, name)
    response.headers["Location"] = f"/v1/models/{name}/versions/{imported.version}"
    return imported


def _inquiry(
    request: Request,
    name: str,
    body: Question,
    version: int | None,
    unknown: str | None,
    clip: bool | None = None,
    interval: float | None = None,
) -> answers.Inquiry:
    return answers.Inquiry(
        request.app.state.cache.get(name, agree("version", version, body.version, None)),
        request.app.state.settings,
        strict=agree("unknown", unknown, body.unknown, None) == "error",
        clip=agree("clip", clip, getattr(body, "clip", None), None) is not False,
        interval=agree("interval", interval, getattr(body, "interval", None), None),
    )


def _json(answer: dict[str, Any]) -> Response:
    return Response(orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY), media_type="application/json")


def _find(database: Database, name: str, number: int | None) -> Row[Any]:
    with database.read() as connection:
        return find_version(connection, name, number)


def _send(path: Path, media_type: str, version: Row[Any], ending: str) -> Response:
    filename = f"{version.model}-v{version.number}{ending}"
    return send_file(path, media_type, filename, {"X-Model-Version": str(version.number)})
