"""The web application, put together from the feature packages."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from app.dashboard import routes as dashboard
from app.http import api_docs, health, metrics
from app.http.gateway import Gateway
from app.inference_protocol import routes as inference_protocol
from app.jobs import routes as jobs
from app.matrices import routes as matrices
from app.models import routes as models
from app.models.queries import routes as queries
from app.security.keys import Keyring
from app.settings import Settings
from app.storage.database import open_database
from app.upkeep import KeyWatch, repeating

# Each has a `router`, and may have a `lifespan(app)`.
FEATURES = [matrices, jobs, models, queries, inference_protocol, dashboard]


def create_app(settings: Settings, loopback: bool = False) -> Gateway:
    """The ASGI application, for a migrated database. Only on `loopback` may it answer with no key."""
    api = FastAPI(
        title="a2bas",
        version=version("a2bas"),
        description=api_docs.DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        lifespan=_lifespan,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys(
            (HTTPException, RequestValidationError, Exception), _leave_to_gateway
        ),
    )
    api.state.settings = settings
    api.state.database = open_database(settings.database_url)
    api.state.keyring = Keyring(api.state.database, settings, loopback)
    api.state.key_watch = KeyWatch(api.state.keyring)
    for module in (*FEATURES, health, metrics, api_docs):
        api.include_router(module.router)
    gateway = Gateway(api)
    api_docs.document_errors_and_keys(api, gateway.routes)
    return gateway


@asynccontextmanager
async def _lifespan(api: FastAPI) -> AsyncIterator[None]:
    api.state.key_watch.check()
    async with AsyncExitStack() as stack:
        stack.enter_context(
            repeating("key refresh", api.state.settings.refresh_seconds, api.state.key_watch.check)
        )
        for feature in FEATURES:
            if hasattr(feature, "lifespan"):
                await stack.enter_async_context(feature.lifespan(api))
        yield


async def _leave_to_gateway(_: Request, error: Exception) -> Response:
    """Replaces FastAPI's own error answers, so that every error is written in one place."""
    raise error
