"""Sending requests and files, and retrying those that are safe to send twice.

A route is written as its method and its path in the OpenAPI document, such as `GET /v1/jobs/{id}`.
"""

import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import count
from tempfile import TemporaryFile
from typing import IO, Any, TypeVar
from urllib.parse import quote

import httpx

from .errors import Error, Refused, ServiceWarning, Unavailable, misuse, warn_caller
from .files import Data, Target, sendable, writing
from .progress import Show, meter, silent
from .values import Json, json_of, query_of

DEFAULT_URL = "http://127.0.0.1:8000"
# These limit a silence, not a whole request. The service is silent while it parses, fills or writes a
# file, and while it removes or deletes, so those requests get the long one.
TIMEOUT = httpx.Timeout(120, connect=10, pool=None)
LONG_TIMEOUT = httpx.Timeout(3600, connect=10, pool=None)
LOOPBACK = ("127.0.0.1", "localhost", "::1")
TRY_LATER = (429, 502, 503, 504)
CHUNK_BYTES = 1 << 20
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 30


# The service does the work of these routes only once for each Idempotency-Key.
KEYED = {
    "POST /v1/matrices",
    "POST /v1/matrices/{name}/entries",
    "POST /v1/matrices/{name}/events",
    "PUT /v1/matrices/{name}/attributes/{side}",
    "POST /v1/matrices/{name}/attributes/{side}",
    "POST /v1/matrices/{name}/train",
    "POST /v1/matrices/{name}/compare",
    "POST /v1/matrices/{name}/erase",
    "POST /v1/models/{name}/refine",
    "POST /v1/models/{name}/update",
    "POST /v1/models/{name}/evaluate",
}
# These routes change nothing, or nothing more when they are sent a second time.
HARMLESS = {
    "POST /v1/jobs/{id}/cancel",
    "PUT /v1/models/{name}/live",
    "PUT /v1/models/{name}/follow",
    "POST /v1/models/{name}/predict",
    "POST /v1/models/{name}/recommend",
    "POST /v1/models/{name}/similar",
    "POST /v1/models/{name}/fold-in",
    "POST /v1/models/{name}/fill",
    "POST /v2/models/{name}/infer",
    "POST /v2/models/{name}/versions/{n}/infer",
}

Own = TypeVar("Own", bound="Connection")


class Connection:
    """The HTTP connection that all of the client's methods share. `Client` describes its arguments."""

    def __init__(
        self,
        url: str | None = None,
        key: str | None = None,
        *,
        progress: bool | Show = True,
        on_warning: Callable[[ServiceWarning], object] = warn_caller,
        retries: int = 5,
        patience: float = 120,
        **http: Any,
    ) -> None:
        address = _address(url or os.environ.get("A2BAS_URL") or DEFAULT_URL)
        own_key = (os.environ.get("A2BAS_API_KEY", "") if key is None else key).strip()
        if not (own_key.isascii() and own_key.isprintable()):
            raise misuse(f"{'The key' if key else 'A2BAS_API_KEY'} holds characters that no key has.")
        self.url = str(address.copy_with(username=None, password=None)).rstrip("/")
        self.progress = progress
        self.on_warning = on_warning
        self.retries = retries
        self.patience = patience
        self._was_reached = False
        self._long_timeout = http.get("timeout", LONG_TIMEOUT)
        # A company proxy named in the environment cannot reach this machine's loopback.
        defaults: Json = {"timeout": TIMEOUT, "trust_env": address.host not in LOOPBACK}
        self._http = httpx.Client(base_url=address, **defaults | http)
        if own_key:
            self._http.headers["Authorization"] = f"Bearer {own_key}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    def __enter__(self: Own) -> Own:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def _json(self, route: str, *names: object, **request: Any) -> Json:
        response = self._request(route, *names, **request)
        try:
            answer = {} if response.status_code == 204 else response.json()
        except ValueError:
            answer = None
        if not isinstance(answer, dict):
            raise self._unexpected_answer(response)
        return answer

    def _pages(self, route: str, *names: object, **query: Any) -> Iterator[Json]:
        """Yield the items of every page of a list."""
        page = self._json(route, *names, query=query)
        yield from page["items"]
        while page["next"]:
            page = self._json(route, *names, query=query | {"cursor": page["next"]})
            yield from page["items"]

    def _warned(self, answer: Json) -> Json:
        """Pass on the answer's warnings, and return it."""
        self._warn(answer.get("warnings", []))
        return answer

    def _warn(self, warnings: Iterable[Json]) -> None:
        for warning in warnings:
            self.on_warning(ServiceWarning(warning["code"], warning["detail"]))

    def _meter(self, lines: bool = True) -> AbstractContextManager[Show]:
        if callable(self.progress):
            return nullcontext(self.progress)
        return meter(lines) if self.progress else nullcontext(silent)

    def _send(self, route: str, *names: object, data: Data, options: Json, of_ids: bool = False) -> Json:
        """Upload `data` as a file, with `options` in the query, and show the progress."""
        query = dict(options)
        key = query.pop("idempotency_key", None)
        with self._meter() as show, sendable(data, query, of_ids) as (file, query):
            return self._json(route, *names, query=query, file=file, show=show, key=key)

    @contextmanager
    def _fetched(
        self, route: str, *names: object, **request: Any
    ) -> Iterator[tuple[IO[bytes], httpx.Headers]]:
        """Download the answer to a temporary file, so that a download which breaks off can start again."""
        with TemporaryFile() as file:
            with self._meter(lines=False) as show:
                show("waiting for the service", None, "")
                response = self._request(route, *names, into=file, show=show, **request)
            yield file, response.headers

    def _download(self, output: Target, route: str, *names: object, **request: Any) -> httpx.Headers:
        with writing(output) as target, self._fetched(route, *names, **request) as (file, headers):
            shutil.copyfileobj(file, target)
        return headers

    def _request(
        self,
        route: str,
        *names: object,
        query: Json | None = None,
        body: Any = None,
        file: IO[bytes] | None = None,
        into: IO[bytes] | None = None,
        show: Show = silent,
        key: str | None = None,
        retries: int | None = None,
        **more: Any,
    ) -> httpx.Response:
        """Send a request, and retry it while that is safe.

        `names` fill in the route's path. `file` is sent from its current position, and the answer replaces
        all that `into` holds.
        """
        method, path = locate(route, names)
        headers = {"Idempotency-Key": key or uuid.uuid4().hex} if route in KEYED else {}
        more |= {"params": query_of(query or {}), "headers": headers}
        if file is not None or into is not None or not may_repeat(route):
            more.setdefault("timeout", self._long_timeout)
        if body is not None:
            more["content"], headers["Content-Type"] = json_of(body), "application/json"
        if file is not None:
            start = file.tell()
            size = file.seek(0, os.SEEK_END) - start
            # With the length up front, a file over the limit is refused before it is sent.
            headers["Content-Length"] = str(size)
        for attempt in count():
            if file is not None:
                more["content"] = _chunks(file, start, size, show)
            try:
                return self._once(method, path, into, show, more)
            except Unavailable as error:
                most = self.retries if retries is None else retries
                if not self._may_retry(route, error) or attempt >= most:
                    raise
                show("trying again", None, error.detail)
                pause = FIRST_PAUSE * 2 ** min(attempt, 10) * random.uniform(1, 1.25)
                time.sleep(min(max(pause, error.problem.get("retry_after", 0)), LONGEST_PAUSE))
        raise AssertionError

    def _may_retry(self, route: str, error: Unavailable) -> bool:
        if error.code == "unreachable":
            # Where nothing has ever listened, the address is more likely wrong than restarting.
            return self._was_reached
        if error.status == 429:
            return True
        if error.status is not None and error.status not in TRY_LATER:
            return False
        # After a timeout the service may still be at work, and a repeat would only add to it.
        may_retry = may_repeat(route) and error.code != "timed_out"
        if not may_retry and not is_harmless(route):
            error.detail += " The change may have been made all the same, so look before you repeat it."
        return may_retry

    def _once(self, method: str, path: str, into: IO[bytes] | None, show: Show, more: Json) -> httpx.Response:
        try:
            with self._http.stream(method, path, **more) as response:
                self._was_reached = True
                if response.is_success and into is not None:
                    _receive(response, into, show)
                else:
                    response.read()
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise Unavailable("unreachable", f"Cannot reach {self.url} ({error}).") from None
        except httpx.TimeoutException:
            self._was_reached = True
            raise Unavailable("timed_out", f"{self.url} did not answer in time.") from None
        except httpx.RequestError as error:
            self._was_reached = True
            detail = f"The connection to {self.url} broke ({str(error) or type(error).__name__})."
            raise Unavailable("connection_lost", detail) from None
        if not response.is_success:
            raise self._refusal(response)
        return response

    def _refusal(self, response: httpx.Response) -> Error:
        status = response.status_code
        try:
            problem = response.json()
            if "/v2" in response.url.path and set(problem) == {"error"}:
                problem = {"code": "inference_error", "detail": problem["error"]}
            kind = Unavailable if status in TRY_LATER else Refused
            error: Error = kind(str(problem["code"]), str(problem["detail"]), status, problem)
        except (ValueError, KeyError, TypeError):
            error = self._unexpected_answer(response)
        if (seconds := response.headers.get("Retry-After", "")).isdecimal():
            error.problem["retry_after"] = int(seconds)
        return error

    def _unexpected_answer(self, response: httpx.Response) -> Error:
        """Explain an answer that is not the service's, such as a proxy's error page."""
        status = response.status_code
        if response.has_redirect_location:
            # It is not followed, since that could take a file to another host, or turn a write into a GET.
            route = response.url.path.removeprefix(self._http.base_url.path.rstrip("/"))
            moved = response.url.join(response.headers["Location"]).copy_with(query=None, userinfo=b"")
            address = str(moved).removesuffix(route)
            detail = f"{self.url} redirects to {address}. Use that address, if it is the service's."
            return Refused("redirected", detail, status)
        if status == 413:
            detail = (
                f"A proxy in front of {self.url} refused the request as too large. "
                "Raise its limit, which in nginx is client_max_body_size."
            )
            return Refused("proxy_limit_exceeded", detail, status)
        return Unavailable(
            "unexpected_answer", f"{self.url} answered {status}, and not as a2bas does.", status
        )


def is_harmless(route: str) -> bool:
    return route.startswith("GET ") or route in HARMLESS


def may_repeat(route: str) -> bool:
    return is_harmless(route) or route in KEYED


def locate(route: str, names: Sequence[object]) -> tuple[str, str]:
    """Return the method and the path. Names are escaped, so that `..` cannot lead to another route."""
    for name in names:
        if name is None or not str(name).strip("."):
            raise misuse(f"{name!r} is not a valid name.")
    method, template = route.split()
    # The server decodes a path before it routes it, so a slash is escaped twice.
    parts = (quote(str(name).replace("/", "%2F"), safe="") for name in names)
    return method, re.sub(r"{\w+}", "{}", template).format(*parts)


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
    except httpx.InvalidURL as error:
        raise misuse(f"{url!r} is not a URL: {error}.") from None
    if address.scheme not in ("http", "https") or not address.host:
        raise misuse(f"{url!r} is not an http or https URL.")
    return address


def _chunks(file: IO[bytes], start: int, size: int, show: Show) -> Iterator[bytes]:
    file.seek(start)
    sent = 0
    while sent < size:
        if not (chunk := file.read(min(CHUNK_BYTES, size - sent))):
            raise OSError("The file shrank while it was being sent")
        sent += len(chunk)
        show("uploading", sent / size, f"{sent / 1e6:,.1f} MB")
        yield chunk
    show("reading and storing", None, "")


def _receive(response: httpx.Response, file: IO[bytes], show: Show) -> None:
    file.seek(0)
    file.truncate()
    size = int(response.headers.get("Content-Length", 0))
    for chunk in response.iter_bytes(CHUNK_BYTES):
        file.write(chunk)
        done = response.num_bytes_downloaded
        show("downloading", done / size if size else None, f"{done / 1e6:,.1f} MB")
    file.seek(0)
