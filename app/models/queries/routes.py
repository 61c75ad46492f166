"""The routes that rank and fold in, and those that turn a version into a file and back."""

from typing import Annotated, Any, Literal

from fastapi import Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.http.bodies import json_response
from app.http.conventions import INT32_MAX, NamePath
from app.http.dependencies import DatabaseDep, SettingsDep
from app.http.problems import problems
from app.http.receive import binary_responses, file_body, receive_file
from app.http.routing import access, guarded_router
from app.keys import caller_role
from app.models.catalog import follows_entries, read_version
from app.models.parameters import (
    CLIP_HELP,
    LookupOptions,
    LookupQuery,
    ValueQuery,
    VersionQuery,
    given_options,
)
from app.models.queries import answers
from app.models.queries.context import RequestContext
from app.models.queries.schemas import (
    BY_HELP,
    By,
    FoldedValues,
    FoldInRequest,
    Neighbours,
    Recommendations,
    RecommendRequest,
    SimilarRequest,
)
from app.models.schemas import VersionOut
from app.processes.pool import ProcessPoolDep
from app.processes.scratch import scratch_folder, send_file

router = guarded_router("Queries")

TABLE_TYPES = {"csv": "text/csv", "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"}
LIST_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
EXPORT_TYPE = "application/octet-stream"
NO_BODY = RecommendRequest.model_validate({})


@router.post(
    "/v1/models/{name}/recommend",
    summary="Recommend columns for a row, or rows for a column",
    response_model=Recommendations,
    responses=problems(409),
)
@access("read")
def recommend(
    name: NamePath,
    query: ValueQuery,
    request: Request,
    database: DatabaseDep,
    body: RecommendRequest = NO_BODY,
) -> Response:
    """By relevance where the version has a ranker, or else by the unclipped value.

    An unknown row, or an empty body, gets the columns that are best for anyone.
    """
    return json_response(answers.recommend(_context(request, name, query, body), database, body))


@router.post(
    "/v1/models/{name}/similar", summary="Find the rows or columns nearest to one", response_model=Neighbours
)
@access("read")
def similar(name: NamePath, query: LookupQuery, body: SimilarRequest, request: Request) -> Response:
    """Nearest by the cosine of their factors. An id that the model does not know is a 404."""
    return json_response(answers.similar(_context(request, name, query, body), body))


@router.post(
    "/v1/models/{name}/fold-in",
    summary="Predict for a row or column that the model never saw",
    response_model=FoldedValues,
)
@access("read")
def fold_in(name: NamePath, query: ValueQuery, body: FoldInRequest, request: Request) -> Response:
    """One exact solve fits a vector to `known`, drawn to what `attributes` suggest. Nothing is stored."""
    return json_response(answers.fold_in(_context(request, name, query, body), body))


@router.get(
    "/v1/models/{name}/completed",
    summary="Download the whole table with its blanks filled",
    response_class=Response,
    responses=binary_responses("The table.", *TABLE_TYPES.values()) | problems(409),
)
async def download_completed(
    name: NamePath,
    request: Request,
    format: Literal["csv", "xlsx"] = "csv",
    version: VersionQuery = None,
    clip: Annotated[bool | None, Query(description=CLIP_HELP)] = None,
) -> Response:
    """It is in upload order, with its known entries kept. `X-Model-Version` names the version."""
    task = ("app.models.queries.completed:write_completed", format, clip is not False)
    return await _download(
        request, name, version, task, TABLE_TYPES[format], f"-completed.{format}", reads_matrix=True
    )


@router.get(
    "/v1/models/{name}/recommendations",
    summary="Download every row's list",
    response_class=Response,
    responses=binary_responses("The lists.", *LIST_TYPES.values()) | problems(409, 413),
)
async def download_recommendations(
    name: NamePath,
    request: Request,
    settings: SettingsDep,
    n: Annotated[int, Query(ge=1, description="The most items for each row.")] = 10,
    format: Literal["csv", "parquet"] = "csv",
    by: Annotated[By | None, Query(description=BY_HELP)] = None,
    version: VersionQuery = None,
) -> Response:
    """As `row, rank, column, score`, without what a row has already. `X-Model-Version` names the version."""
    if n > settings.max_n:
        raise settings.over_limit("max_n", f"n is {n}")
    task = ("app.models.queries.everyone:write_lists", n, format, by)
    return await _download(request, name, version, task, LIST_TYPES[format], f"-recommendations.{format}")


@router.get(
    "/v1/models/{name}/factors",
    summary="Download the factors of the rows or the columns",
    response_class=Response,
    responses=binary_responses("The factors.", *LIST_TYPES.values()) | problems(409),
)
async def download_factors(
    name: NamePath,
    request: Request,
    side: Literal["rows", "columns"] = "rows",
    format: Literal["csv", "parquet"] = "csv",
    limit: Annotated[
        int | None, Query(ge=1, le=INT32_MAX, description="Only so many ids: those with the most entries.")
    ] = None,
    version: VersionQuery = None,
) -> Response:
    """As `id, entries, bias, factor_1, …`, with the strongest axis and the ids with most entries first.

    Both sides share their axes: a pair's score is the dot product of its factors, plus its biases. A model of
    interactions gives the factors of its ranker's iALS. `X-Model-Version` names the version.
    """
    task = ("app.models.queries.factors:write_factors", side, limit, format)
    return await _download(request, name, version, task, LIST_TYPES[format], f"-{side}-factors.{format}")


@router.get(
    "/v1/models/{name}/export",
    summary="Export a version as an .npz file",
    response_class=Response,
    responses=binary_responses("The file.", EXPORT_TYPE) | problems(409),
)
async def export_version(
    name: NamePath,
    request: Request,
    version: VersionQuery = None,
    known_pairs: Annotated[
        bool, Query(description="Include which pairs are known, which `exclude_known` needs after an import.")
    ] = True,
) -> Response:
    """NumPy alone can predict from the file. `X-Model-Version` names the version."""
    task = ("app.models.queries.exports:write_export", known_pairs)
    return await _download(request, name, version, task, EXPORT_TYPE, ".npz")


@router.post(
    "/v1/models/{name}/import",
    summary="Import an exported version",
    status_code=201,
    responses=problems(400, 408, 429),
    openapi_extra=file_body("A file from the export route."),
)
@access("write", upload=True)
async def import_version(
    name: NamePath,
    request: Request,
    response: Response,
    settings: SettingsDep,
    children: ProcessPoolDep,
    promote: Annotated[bool, Query(description="Make it live, unless the live version is pinned.")] = True,
) -> VersionOut:
    """The file is checked in full, then becomes the model's next version. A new name makes a model."""
    async with scratch_folder(settings) as folder:
        file = await receive_file(request, folder)
        imported: VersionOut = await children.run(
            "app.models.queries.exports:store_import", name, promote, file.path
        )
    await run_in_threadpool(request.app.state.cache.refresh, name)
    response.headers["Location"] = f"/v1/models/{name}/versions/{imported.version}"
    return imported


def _context(request: Request, name: str, query: LookupOptions, body: LookupOptions) -> RequestContext:
    """The version that a request names, with the options from its query string and its body."""
    state, options = request.app.state, given_options(query, body)
    served = state.cache.current(name, options.pop("version", None))
    strict = options.pop("unknown", None) == "error"
    return RequestContext(
        served, state.settings, caller_role.get(), strict, warnings=list(served.warnings), **options
    )


async def _download(
    request: Request,
    name: str,
    number: int | None,
    task: tuple[Any, ...],
    media_type: str,
    ending: str,
    reads_matrix: bool = False,
) -> Response:
    """`task` is a function's name and its options. A child process calls it with the version and a path."""
    state, (function, *options) = request.app.state, task
    version = await run_in_threadpool(read_version, state.database, name, number)
    if reads_matrix and follows_entries(version) and (matrix := version.summary.get("matrix")):
        await state.compactor.catch_up(matrix)
    async with scratch_folder(state.settings) as folder:
        path, filename = folder / "download", f"{name}-v{version.number}{ending}"
        await state.children.write_download(request, function, version.id, *options, path)
        return send_file(path, media_type, filename, {"X-Model-Version": str(version.number)})
