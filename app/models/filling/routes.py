"""The route that fills in a table."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.http.conventions import NamePath
from app.http.dependencies import DatabaseDep, SettingsDep
from app.http.problems import problems
from app.http.receive import binary_responses, file_body, receive_file
from app.http.routing import access, guarded_router
from app.keys import caller_role
from app.models.catalog import read_version
from app.models.filling.options import FillOptions, FillReport
from app.processes.pool import DOWNLOADS_AT_ONCE, ProcessPoolDep
from app.processes.scratch import scratch_folder, send_file

router = guarded_router("Queries")

# For each format, its media type and its files' ending.
FORMATS = {
    "delimited": ("text/csv", "csv"),
    "json": ("application/json", "json"),
    "jsonl": ("application/jsonl", "jsonl"),
    "parquet": ("application/vnd.apache.parquet", "parquet"),
    "arrow": ("application/vnd.apache.arrow.file", "arrow"),
    "xlsx": ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "xlsx"),
    "xlsm": ("application/vnd.ms-excel.sheet.macroEnabled.12", "xlsm"),
}
# A proxy refuses an answer whose headers pass a few KiB.
MOST_WARNING_BYTES = 2500
EXAMPLE = {
    "lines": [{"name": "erin", "m1": 5, "m2": None, "m3": 1.5}, {"name": "fay", "m1": None, "m2": 2, "m3": 5}]
}


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    # Fills run in the child processes of downloads, and read keys must leave one of those to writers.
    app.state.readers_fills = asyncio.Semaphore(DOWNLOADS_AT_ONCE - 1)
    yield


@router.post(
    "/v1/models/{name}/fill",
    summary="Fill in the blanks of your own table",
    response_class=Response,
    responses=binary_responses("The table.", *(media for media, _ in FORMATS.values()))
    | problems(400, 408, 409, 413, 429),
    openapi_extra=file_body("A table with one record a line, or a form with it as the `file` part.", EXAMPLE),
)
@access("read", upload=True)
async def fill_table(
    name: NamePath,
    options: Annotated[FillOptions, Query()],
    request: Request,
    database: DatabaseDep,
    settings: SettingsDep,
    children: ProcessPoolDep,
) -> Response:
    """Only blanks change, and nothing is stored. Fields are matched by name; lines need not be trained ones.

    `X-Filled` and `X-Left-Blank` count the cells of one copy, `X-Warnings` is a JSON list, and
    `X-Model-Version` names the version.
    """
    version = await run_in_threadpool(read_version, database, name, options.version)
    async with scratch_folder(settings) as folder:
        file, path = await receive_file(request, folder), folder / "filled"
        async with request.app.state.readers_fills if caller_role.get() == "read" else nullcontext():
            report: FillReport = await children.write_download(
                request, "app.models.filling.task:write_filled", version.id, file.path, options, path
            )
        media_type, ending = FORMATS[report.format]
        headers = {
            "Content-Type": media_type,  # With no charset, since the file keeps its own encoding.
            "X-Model-Version": str(version.number),
            "X-Filled": str(report.filled),
            "X-Left-Blank": str(report.left_blank),
            "X-Warnings": _as_header(report.warnings),
        }
        return send_file(path, media_type, f"{name}-v{version.number}-filled.{ending}", headers)


def _as_header(warnings: list[dict[str, str]]) -> str:
    while len(header := json.dumps(warnings).replace("\x7f", "\\u007f")) > MOST_WARNING_BYTES:
        warnings = warnings[:-1]
    return header
