"""The checks that run before a route's function: the key, the query's parameters and the body's limits."""

import difflib
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import unquote_plus, unquote_to_bytes

from fastapi import APIRouter, HTTPException
from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from app.errors import Problem
from app.http.bodies import checked_json, limit_body
from app.keys import Access, authorize, caller_role

# Where the gateway finds the method and the path template of the route that took a request.
ROUTE_LABELS = "a2bas.route"

Endpoint = TypeVar("Endpoint")


def access(level: Access, upload: bool = False, queued_bytes: int = 0) -> Callable[[Endpoint], Endpoint]:
    """Declare the key that a route needs, and whether the upload limits hold in place of a body's.

    An upload that declares fewer than `queued_bytes` takes no upload slot: its route must queue it.
    """

    def declare(endpoint: Endpoint) -> Endpoint:
        vars(endpoint).update(access=level, is_upload=upload, queued_bytes=queued_bytes)
        return endpoint

    return declare


def guarded_router(tag: str | None = None) -> APIRouter:
    """Every route is made on one of these. With no tag, its routes are left out of the docs."""
    return APIRouter(tags=[tag] if tag else None, include_in_schema=bool(tag), route_class=GuardedRoute)


class GuardedRoute(APIRoute):
    """A route of one method. Unless `@access` says otherwise, it needs a write key."""

    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        options["operation_id"] = endpoint.__name__
        super().__init__(path, endpoint, **options)
        (self.method,) = self.methods or {"GET"}
        self.access: Access = getattr(endpoint, "access", "write")
        self.is_upload: bool = getattr(endpoint, "is_upload", False)
        self.queued_bytes: int = getattr(endpoint, "queued_bytes", 0)
        # Uptime checkers probe with HEAD. The server leaves the body out.
        self.allowed = {self.method, "HEAD"} if self.access == "open" else {self.method}

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] not in self.allowed:
            return await refuse_unrouted(scope, receive, send)
        scope[ROUTE_LABELS] = self.method, self.path_format
        state, headers = scope["app"].state, dict(scope["headers"])
        # The key is checked first, before any of the body is read.
        caller_role.set(authorize(state.keyring, self.access, headers, scope["http_version"]))
        # Browsers and load balancers add parameters of their own to pages and probes.
        if scope["query_string"] and self.access != "open":
            _check_query(scope["query_string"], self._may_repeat)
        if self.method != "GET":
            limit = "max_upload_bytes" if self.is_upload else "max_body_bytes"
            receive = limit_body(receive, int(headers.get(b"content-length", 0)), state.settings, limit)
        if self.body_field:
            receive = await checked_json(scope, receive, state.settings)
        is_queued = 0 < int(headers.get(b"content-length", 0)) < self.queued_bytes
        await (self._upload if self.is_upload and not is_queued else self.app)(scope, receive, send)

    async def _upload(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Each role has slots of its own, so that readers' fills never keep a writer out."""
        state, slot = scope["app"].state, object()
        uploads = state.uploads[caller_role.get()]
        if len(uploads) >= state.settings.max_concurrent_uploads:
            raise state.settings.over_limit("max_concurrent_uploads", "Too many uploads are under way", 429)

        async def answer(message: Message) -> None:
            # The slot is freed before the answer is sent, or the client's next upload could be refused.
            uploads.discard(slot)
            await send(message)

        uploads.add(slot)
        try:
            await self.app(scope, receive, answer)
        finally:
            uploads.discard(slot)

    @cached_property
    def _may_repeat(self) -> dict[bytes, bool]:
        """Each query parameter that the docs give, and whether it is a list."""
        paths = get_openapi(title=self.name, version="1", routes=[self])["paths"]
        parameters = paths.get(self.path_format, {}).get(self.method.lower(), {}).get("parameters", [])
        return {
            each["name"].encode(): _is_list(each["schema"]) for each in parameters if each["in"] == "query"
        }


async def refuse_unrouted(scope: Scope, receive: Receive, send: Send) -> None:
    """Answer 404, or 405 with the methods that the path has. A caller with no key gets 401 for both."""
    authorize(scope["app"].state.keyring, "read", dict(scope["headers"]), scope["http_version"])
    routes = [route for route in scope["app"].routes if route.matches(scope)[0] is not Match.NONE]
    if not routes:
        raise HTTPException(404)
    allowed = sorted({method for route in routes for method in route.allowed})
    raise HTTPException(405, headers={"Allow": ", ".join(allowed)})


def _is_list(schema: dict[str, Any]) -> bool:
    return schema.get("type") == "array" or any(map(_is_list, schema.get("anyOf", [])))


def _check_query(query: bytes, may_repeat: dict[bytes, bool]) -> None:
    """Refuse what FastAPI would let by: an unknown name, a repeat, and bytes that it would replace."""
    if b"%" in query:
        try:
            unquote_to_bytes(query).decode()
        except UnicodeDecodeError:
            raise Problem(422, "invalid_request", "The query must be percent-encoded UTF-8.") from None
    names = [pair.partition(b"=")[0] for pair in query.split(b"&") if pair]
    if len(may_repeat.keys() & names) == len(names):
        return
    known = sorted(name.decode() for name in may_repeat)
    seen = set()
    for name in (unquote_plus(name.decode("latin-1"))[:80] for name in names):
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known) or 'none'}."
            raise Problem(422, "invalid_request", f"Unknown query parameter {name!r}. {hint}")
        if name in seen and not may_repeat[name.encode()]:
            raise Problem(422, "invalid_request", f"The query parameter {name!r} is given twice.")
        seen.add(name)
