"""The layer around the application: request ids, a proxy's prefix, errors, the access log and timings."""

import asyncio
import itertools
import re
import secrets
import traceback
from functools import cache
from time import perf_counter

from fastapi import FastAPI
from prometheus_client import Histogram, disable_created_metrics
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from app.http.problems import problem_response
from app.http.routing import ROUTE_LABELS, GuardedRoute
from app.logs import AccessLog, request_id

_CLIENT_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}")
# A prefix may only be a path, so that it can never send a client to another host.
_PREFIX = re.compile(rb"((?:/[\w.~%@:+=,-]+)+)/?")
# This is the status that nginx logs for a request that got no answer at all.
ABANDONED = 499
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")

disable_created_metrics()
request_durations = Histogram(
    "a2bas_http_request_duration_seconds",
    "Time from a request's headers to the end of its answer.",
    ["method", "route", "status"],
    buckets=(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 60),
    registry=None,
)


class Gateway:
    """`hot_routes` skip FastAPI's middleware, which would add 15 µs to a single prediction's 30."""

    def __init__(self, api: FastAPI, *hot_routes: GuardedRoute) -> None:
        self.api = api
        self._hot_routes = hot_routes
        self._log = AccessLog(api.state.settings)
        self._id_prefix = secrets.token_hex(6)
        self._id_counter = itertools.count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.api(scope, receive, send)
            self._log.flush()
            return
        started = perf_counter()
        method, path = scope["method"], scope["path"]
        headers = dict(scope["headers"])
        given = headers.get(b"x-request-id")
        if given and _CLIENT_REQUEST_ID.fullmatch(given):
            request = given.decode()
        else:
            request = f"{self._id_prefix}-{next(self._id_counter)}"
        request_id.set(request)
        status = 0

        async def answer(message: Message) -> None:
            nonlocal status
            if not status:
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request.encode()), _NO_SNIFFING]
                if prefix := forwarded_prefix(headers):
                    message["headers"] = [
                        (name, prefix + value if name == b"location" else value)
                        for name, value in message["headers"]
                    ]
            await send(message)

        try:
            for route in self._hot_routes:
                match, found = route.matches(scope)
                if match is Match.FULL:
                    scope.update(found, app=self.api)
                    await route.handle(scope, receive, answer)
                    break
            else:
                await self.api(scope, receive, answer)
        # The server cancels the requests that outlast its wait for them, when it is told to stop.
        except (Exception, asyncio.CancelledError) as error:
            if status:
                # Too late for an error answer. The server drops the connection, so no client takes
                # half a download for a whole one.
                status = 500
                raise
            response = problem_response(error, path)
            # The error and its frames hold each other, and so the parsed body until a full collection.
            traceback.clear_frames(error.__traceback__)
            await response(scope, receive, answer)
        finally:
            seconds = perf_counter() - started
            status = status or ABANDONED
            _timer(*scope.get(ROUTE_LABELS, ("other", "other")), status).observe(seconds)
            if self._log.enabled:
                self._log.add(request, method, path, status, seconds)


def forwarded_prefix(headers: dict[bytes, bytes]) -> bytes:
    """The start of the path that a proxy says it took off, such as `/reco`, or nothing."""
    given = headers.get(b"x-forwarded-prefix")
    match = given and _PREFIX.fullmatch(given)
    return match[1] if match else b""


@cache
def _timer(method: str, route: str, status: int) -> Histogram:
    """`route` is a template and `method` one that it takes, so a client cannot make up new series."""
    return request_durations.labels(method, route, str(status))
