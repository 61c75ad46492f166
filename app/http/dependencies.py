"""The dependencies of routes. Each is a coroutine, since FastAPI would run a plain function in a thread."""

from typing import Annotated

from fastapi import Depends, Header, Request

from app.settings import Settings
from app.storage.database import Database
from app.storage.idempotency import Idempotency

KEY_HEADER, KEY_LENGTH = "Idempotency-Key", 255


async def _settings(request: Request) -> Settings:
    return request.app.state.settings


async def _database(request: Request) -> Database:
    return request.app.state.database


async def idempotency_of(
    request: Request,
    key: Annotated[
        str | None,
        Header(
            alias=KEY_HEADER,
            min_length=1,
            max_length=KEY_LENGTH,
            description="Any unique text. Sending the same request with it again gives the first answer.",
        ),
    ] = None,
) -> Idempotency:
    if key is None:
        return Idempotency()
    query = sorted(request.query_params.multi_items()) if request.scope["query_string"] else []
    target = f"{request.method} {request.scope['path']} {query}"
    return Idempotency(key, target, request.app.state.settings.keep_idempotency_seconds)


SettingsDep = Annotated[Settings, Depends(_settings)]
DatabaseDep = Annotated[Database, Depends(_database)]
IdempotencyDep = Annotated[Idempotency, Depends(idempotency_of)]
