"""The one layer in front of the routes: request ids, keys, limits, errors, the access log and metrics.

It is plain ASGI, and does nothing twice, because a single prediction takes only microseconds.
"""

import itertools
import re
import secrets
from time import perf_counter

from fastapi import FastAPI, Request
from starlette.exceptions import HTTPException
from starlette.types import Message, Receive, Scope, Send

from app.http.bodies import checked_json, limit_body
from app.http.metrics import request_timer
from app.http.problems import problem_response
from app.http.route_table import Endpoint, RouteTable
from app.logs import AccessLog, request_id
from app.security.access import authorize
from app.settings import Settings

_CLIENT_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}")
# As nginx logs a request that got no answer at all.
ABANDONED = 499
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")


class Gateway:
    def __init__(self, api: FastAPI) -> None:
        self.api = api
        self.routes = RouteTable(api.routes)
        self._settings: Settings = api.state.settings
        self._keyring = api.state.keyring
        self._log = AccessLog(self._settings)
        self._id_prefix = secrets.token_hex(6)
        self._id_counter = itertools.count(1)
        self._uploads = 0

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
        endpoint, path_params = self.routes.find(method, path)
        status = 0

        async def answer(message: Message) -> None:
            nonlocal status
            if not status:
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request.encode()), _NO_SNIFFING]
            await send(message)

        try:
            # Before anything else is looked at, and so before any of the body is read.
            authorize(self._keyring, endpoint.need if endpoint else "read", headers)
            if endpoint is None:
                allowed = self.routes.methods_of(path)
                raise (
                    HTTPException(405, headers={"Allow": ", ".join(allowed)})
                    if allowed
                    else HTTPException(404)
                )
            if scope["query_string"]:
                endpoint.check_query(scope["query_string"])
            if method != endpoint.method:
                scope = {**scope, "method": endpoint.method}
            elif method != "GET":
                limit = "max_upload_bytes" if endpoint.is_upload else "max_body_bytes"
                receive = limit_body(receive, int(headers.get(b"content-length", 0)), self._settings, limit)
            if endpoint.is_upload:
                await self._run_upload(endpoint, path_params, scope, receive, answer)
            else:
                await self._run(endpoint, path_params, scope, receive, answer)
        except Exception as error:
            if status:
                # Too late for an error answer. The server drops the connection, so no client takes
                # half a download for a whole one.
                status = 500
                raise
            await problem_response(error, path)(scope, receive, answer)
        finally:
            seconds = perf_counter() - started
            labels = (endpoint.method, endpoint.route) if endpoint else ("other", "other")
            status = status or ABANDONED
            request_timer(*labels, status).observe(seconds)
            if self._log.enabled:
                self._log.add(request, method, path, status, seconds)

    async def _run_upload(
        self, endpoint: Endpoint, path_params: dict[str, str], scope: Scope, receive: Receive, send: Send
    ) -> None:
        if self._uploads >= self._settings.max_concurrent_uploads:
            raise self._settings.over_limit("max_concurrent_uploads", "Too many uploads are under way", 429)
        self._uploads += 1
        held = True

        async def answer(message: Message) -> None:
            # Free before the client hears, or its next upload could be refused because of this one.
            nonlocal held
            self._uploads -= held
            held = False
            await send(message)

        try:
            await self._run(endpoint, path_params, scope, receive, answer)
        finally:
            self._uploads -= held

    async def _run(
        self, endpoint: Endpoint, path_params: dict[str, str], scope: Scope, receive: Receive, send: Send
    ) -> None:
        if endpoint.direct is not None:
            scope["app"] = self.api
            scope["path_params"] = dict(path_params)
            response = await endpoint.direct(Request(scope, receive))
            await response(scope, receive, send)
            return
        if endpoint.takes_json:
            receive = await checked_json(scope, receive, self._settings)
        await self.api(scope, receive, send)
