"""The route that takes events."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from app.http.bodies import json_response
from app.http.conventions import NamePath
from app.http.dependencies import IdempotencyDep
from app.http.problems import problems
from app.http.routing import guarded_router
from app.matrices.events.batch import EventsBody, read_batch
from app.matrices.events.folder import Folder
from app.matrices.events.writer import EventWriter

# A body up to this size is read sooner than a thread could be given it.
SMALL_BYTES = 8 * 1024
EXAMPLE = {"entries": [["alice", "m3", 4], ["erin", "m2", 3.5, "2024-03-01T10:15:00Z"]]}
_CONTENT = {"application/json": {"schema": EventsBody.model_json_schema(), "example": EXAMPLE}}

router = guarded_router("Matrices")


class Accepted(BaseModel):
    matrix: str
    accepted: int = Field(description="The events in the request. All are stored, or it is refused whole.")


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    state = app.state
    state.folder = Folder(state.database, state.children, state.changes, state.prune_revisions)
    state.event_writer = EventWriter(state.database, state.settings)
    with closing(state.event_writer):
        async with state.folder.running(state.settings.fold_seconds):
            yield


@router.post(
    "/v1/matrices/{name}/events",
    summary="Send entries as they happen",
    response_model=Accepted,
    responses=problems(404, 429),
    openapi_extra={"requestBody": {"required": True, "content": _CONTENT}},
)
async def send_events(name: NamePath, request: Request, idempotency: IdempotencyDep) -> Response:
    """The answer comes once they are durably stored. They join a revision soon after, and always before a
    job, a download, a description or another change reads the matrix.
    """
    state, body = request.app.state, await request.body()
    given = name, body, idempotency, state.settings
    batch = read_batch(*given) if len(body) <= SMALL_BYTES else await run_in_threadpool(read_batch, *given)
    await state.event_writer.write(batch)
    return json_response({"matrix": name, "accepted": len(batch.entries)})
