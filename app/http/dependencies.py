"""What a route can ask for. These are coroutines, or FastAPI would spend a thread on each."""

from typing import Annotated

from fastapi import Depends, Header, Request

from app.settings import Settings
from app.storage.database import Database
from app.storage.idempotency import Idempotency


async def _settings(request: Request) -> Settings:
    return request.app.state.settings


async def _database(request: Request) -> Database:
    return request.app.state.database


async def _idempotency(
    request: Request,
    key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="Any unique text. Sending the same request with it again gives the first answer.",
        ),
    ] = None,
) -> Idempotency:
    target = f"{request.method} {request.scope['path']} {sorted(request.query_params.multi_items())}"
    return Idempotency(key, target, request.app.state.settings.keep_idempotency_seconds)


SettingsDep = Annotated[Settings, Depends(_settings)]
DatabaseDep = Annotated[Database, Depends(_database)]
IdempotencyDep = Annotated[Idempotency, Depends(_idempotency)]
