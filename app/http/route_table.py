"""What must be known about a route before it runs, worked out once from the routes themselves."""

import difflib
import inspect
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, get_args, get_origin
from urllib.parse import unquote_plus, unquote_to_bytes

from fastapi import Request, Response, params
from fastapi.dependencies.utils import get_flat_params
from fastapi.routing import APIRoute, RouteContext, iter_route_contexts
from starlette.routing import BaseRoute, Mount, compile_path

from app.errors import Problem
from app.security.access import Need, need_of, signature

UPLOADS = ("POST /v1/matrices", "POST /v1/matrices/{}/entries", "POST /v1/models/{}/import")


@dataclass(frozen=True)
class Endpoint:
    method: str
    route: str
    pattern: re.Pattern[str]
    need: Need
    is_upload: bool
    takes_json: bool
    # None for pages and probes, where browsers and load balancers add parameters of their own.
    query_names: frozenset[bytes] | None
    repeatable: frozenset[str]
    # A coroutine that takes only the request needs nothing from FastAPI, and is called without it.
    direct: Callable[[Request], Awaitable[Response]] | None

    def check_query(self, query: bytes) -> None:
        """Refuse what FastAPI would let by: an unknown name, a repeat, and bytes that it would replace."""
        if self.query_names is None:
            return
        if b"%" in query:
            try:
                unquote_to_bytes(query).decode()
            except UnicodeDecodeError:
                raise Problem(422, "invalid_request", "The query must be percent-encoded UTF-8.") from None
        names = [pair.partition(b"=")[0] for pair in query.split(b"&") if pair]
        if len(self.query_names.intersection(names)) == len(names):
            return
        known = sorted(name.decode() for name in self.query_names)
        seen = set()
        for name in (unquote_plus(name.decode("latin-1"))[:80] for name in names):
            if name in seen and name not in self.repeatable:
                raise Problem(422, "invalid_request", f"The query parameter {name!r} is given twice.")
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known) or 'none'}."
                raise Problem(422, "invalid_request", f"Unknown query parameter {name!r}. {hint}")
            seen.add(name)


class RouteTable:
    def __init__(self, routes: Sequence[BaseRoute]) -> None:
        self.endpoints = [
            _describe(method, route)
            for route in iter_route_contexts(routes)
            for method in sorted(route.methods or ("GET", "HEAD"))
        ]
        self.find = lru_cache(maxsize=1024)(self._find)

    def _find(self, method: str, path: str) -> tuple[Endpoint | None, dict[str, str]]:
        for endpoint in self.endpoints:
            if endpoint.method == method and (match := endpoint.pattern.fullmatch(path)):
                return endpoint, match.groupdict()
        if method == "HEAD":  # Uptime checkers probe with it. The server leaves the body out.
            page, path_params = self._find("GET", path)
            if page is not None and page.need == "open":
                return page, path_params
        return None, {}

    def methods_of(self, path: str) -> list[str]:
        return sorted({endpoint.method for endpoint in self.endpoints if endpoint.pattern.fullmatch(path)})


def _describe(method: str, route: RouteContext) -> Endpoint:
    path = f"{route.path}/{{path:path}}" if isinstance(route.original_route, Mount) else route.path or ""
    pattern, template, _ = compile_path(path)
    need = need_of(method, template)
    is_api = isinstance(route.original_route, APIRoute)
    query = _query_parameters(route) if is_api else {}
    return Endpoint(
        method=method,
        route=template,
        pattern=pattern,
        need=need,
        is_upload=signature(method, template) in UPLOADS,
        takes_json=is_api
        and bool(route.body_field)
        and not isinstance(route.body_field.field_info, params.Form),
        query_names=None if need == "open" else frozenset(name.encode() for name in query),
        repeatable=frozenset(name for name, is_list in query.items() if is_list),
        direct=route.endpoint if is_api and _is_direct(route) else None,
    )


def _query_parameters(route: RouteContext) -> dict[str, bool]:
    """Each one's name, and whether it is a list."""
    extra: list[dict[str, Any]] = (route.openapi_extra or {}).get("parameters", [])
    by_hand = {each["name"]: each["schema"].get("type") == "array" for each in extra if each["in"] == "query"}
    return by_hand | {
        field.alias: _is_list(field.field_info.annotation)
        for field in get_flat_params(route.dependant)
        if not isinstance(field.field_info, params.Header | params.Path)
    }


def _is_list(annotation: Any) -> bool:
    return get_origin(annotation) in (list, tuple) or any(map(_is_list, get_args(annotation)))


def _is_direct(route: RouteContext) -> bool:
    if not inspect.iscoroutinefunction(route.endpoint) or route.dependant.dependencies:
        return False
    declared = inspect.signature(route.endpoint, eval_str=True)
    takes = [parameter.annotation for parameter in declared.parameters.values()]
    return takes == [Request] and declared.return_annotation is Response
