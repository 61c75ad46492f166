"""The route that takes events."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field
from starlette.types import Receive, Scope, Send

from app.http.bodies import json_response
from app.http.conventions import Name, NamePath
from app.http.dependencies import KEY_HEADER, KEY_LENGTH, IdempotencyDep, idempotency_of
from app.http.problems import problems, validated
from app.http.routing import GuardedRoute, guarded_router
from app.matrices.events.batch import EventsBody, read_batch
from app.matrices.events.compactor import Compactor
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
    state.compactor = Compactor(state.database, state.children, state.changes, state.prune_revisions)
    state.event_writer = EventWriter(state.database, state.settings)
    with closing(state.event_writer):
        async with state.compactor.running(state.settings.fold_seconds):
            yield


async def send_events(name: NamePath, request: Request, idempotency: IdempotencyDep) -> Response:
    """The answer comes once they are durably stored. They join a revision soon after, and always before a
    job, a download, a description or another change reads the matrix.
    """
    state, body = request.app.state, await request.body()
    given = name, body, idempotency, state.settings
    batch = read_batch(*given) if len(body) <= SMALL_BYTES else await run_in_threadpool(read_batch, *given)
    await state.event_writer.write(batch)
    return json_response({"matrix": name, "accepted": len(batch.entries)})


class _Arguments(BaseModel):
    name: Name
    key: str | None = Field(validation_alias=KEY_HEADER, min_length=1, max_length=KEY_LENGTH)


class _EventsRoute(GuardedRoute):
    """Validates the arguments in one call. Left to FastAPI, that is most of an event's cost."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.app = self._answer

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        given = validated(_Arguments, scope["path_params"] | {KEY_HEADER: request.headers.get(KEY_HEADER)})
        response = await send_events(given.name, request, await idempotency_of(request, given.key))
        await response(scope, receive, send)


router.add_api_route(
    "/v1/matrices/{name}/events",
    send_events,
    methods=["POST"],
    summary="Send entries as they happen",
    response_model=Accepted,
    responses=problems(404, 429),
    openapi_extra={"requestBody": {"required": True, "content": _CONTENT}},
    route_class_override=_EventsRoute,
)
