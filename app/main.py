"""The web application, put together from the feature packages."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache, partial
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import BaseRoute

from app import inference_protocol, monitoring
from app.background import repeating
from app.dashboard import routes as dashboard
from app.deletion import routes as deletion
from app.deletion.retention import prune
from app.http import api_docs
from app.http.gateway import Gateway
from app.http.routing import GuardedRoute, refuse_unrouted
from app.jobs import routes as jobs
from app.jobs.submission import updating
from app.keys import Keyring
from app.matrices import routes as matrices
from app.matrices.attributes import routes as attributes
from app.matrices.events import routes as events
from app.models import predict_routes
from app.models import routes as models
from app.models.filling import routes as filling
from app.models.following import routes as following
from app.models.queries import routes as queries
from app.settings import Settings
from app.storage.database import open_database
from app.upkeep import KeyRefresher

LAST_ANSWER_SECONDS = 2
# Each has a `router`, and may have a `lifespan(app)`.
FEATURES = [
    matrices,
    events,
    attributes,
    jobs,
    predict_routes,
    models,
    following,
    deletion,
    queries,
    filling,
    inference_protocol,
    dashboard,
]


def create_app(settings: Settings, loopback: bool = False) -> Gateway:
    """The ASGI application, for a migrated database. Only on `loopback` may it answer with no key."""
    api = FastAPI(
        title="a2bas",
        version=version("a2bas"),
        openapi_url=None,
        redirect_slashes=False,
        lifespan=_lifespan,
        exception_handlers=dict.fromkeys(
            (HTTPException, RequestValidationError, Exception), _leave_to_gateway
        ),
    )
    api.state.settings = settings
    api.state.database = open_database(settings.database_url)
    api.state.keyring = Keyring(api.state.database, settings, loopback)
    api.state.key_watch = KeyRefresher(api.state.keyring)
    api.state.uploads = {"read": set(), "write": set()}
    api.state.prune_revisions = partial(prune, api.state.database, settings)
    routes = [_guarded(route) for each in (*FEATURES, monitoring, api_docs) for route in each.router.routes]
    # Not `include_router`, which would hide them from `refuse_unrouted` and match them more slowly.
    api.routes.extend(routes)
    api.router.default = refuse_unrouted
    api.openapi = cache(lambda: api_docs.describe_api(api, routes))  # type: ignore[method-assign]
    by_endpoint = {route.endpoint: route for route in routes}
    return Gateway(api, by_endpoint[predict_routes.predict_one], by_endpoint[events.send_events])


def _guarded(route: BaseRoute) -> GuardedRoute:
    if not isinstance(route, GuardedRoute):
        raise TypeError(f"{route} would answer without a key. Make it on a `guarded_router`.")
    return route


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
        stack.enter_context(updating(api.state.database, api.state.settings, api.state.compactor))
        yield
        # The process may end as soon as this returns, so cancelled requests get time to send their 503.
        if cut_off := [task for task in asyncio.all_tasks() if task.cancelling()]:
            await asyncio.wait(cut_off, timeout=LAST_ANSWER_SECONDS)


async def _leave_to_gateway(_: Request, error: Exception) -> Response:
    """Replaces FastAPI's own error answers, so that every error is written in one place."""
    raise error
