"""The HTTP API as the commands see it: JSON back, or a `Failure`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any
from urllib.parse import quote

import httpx

from app.cli.remote.arguments import DEFAULT_URL
from app.cli.remote.failure import ExitCode, Failure, misuse

Json = dict[str, Any]

# No limit on reading: a large upload is answered only once it is parsed and stored.
TIMEOUT = httpx.Timeout(None, connect=10)
LOOPBACK = ("127.0.0.1", "localhost", "::1")
TRY_LATER = (429, 502, 503, 504)


def given(**fields: Any) -> Json:
    """Leave out what the user did not set, so that the service's defaults are the only ones."""
    return {name: value for name, value in fields.items() if value is not None}


def route(collection: str, name: str, action: str = "") -> str:
    if not name.strip("."):
        raise misuse(f"{name!r} is not a valid name.")
    return f"/v1/{collection}/{quote(name, safe='')}/{action}".rstrip("/")


class Client:
    def __init__(self, url: str, key: str | None = None, one_worker: bool = False) -> None:
        # The service is our own, so no other worker will come for a job that its one cannot run.
        self.one_worker = one_worker
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise misuse(f"{url!r} is not a URL: {error}.") from None
        if address.scheme not in ("http", "https") or not address.host:
            raise misuse(f"{url!r} is not an http or https URL.")
        if key and not (key.isascii() and key.isprintable()):
            raise misuse("A2BAS_API_KEY holds characters that no key has.")
        self.url = str(address.copy_with(username=None, password=None)).rstrip("/")
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=TIMEOUT,
            # A company proxy named in the environment cannot reach this machine's loopback.
            trust_env=address.host not in LOOPBACK,
        )

    @classmethod
    def from_environment(cls, url: str | None) -> "Client":
        return cls(url or DEFAULT_URL, os.environ.get("A2BAS_API_KEY", "").strip())

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def get(self, path: str, **query: Any) -> Json:
        return self.request("GET", path, params=given(**query))

    def post(self, path: str, body: Json | None = None) -> Json:
        return self.request("POST", path, json=body)

    def items(self, path: str, **query: Any) -> Iterator[Json]:
        page = self.get(path, **query)
        yield from page["items"]
        while page["next"]:
            page = self.get(path, **query, cursor=page["next"])
            yield from page["items"]

    def request(self, method: str, path: str, **arguments: Any) -> Json:
        with self._open(method, path, **arguments) as response:
            if not response.read():
                return {}
            try:
                return response.json()
            except ValueError:
                raise self._stranger(response) from None

    def download(self, path: str, target: IO[bytes], **query: Any) -> None:
        with self._open("GET", path, params=given(**query)) as response:
            for chunk in response.iter_bytes():
                target.write(chunk)

    @contextmanager
    def _open(self, method: str, path: str, **arguments: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **arguments) as response:
                if not response.is_success:
                    response.read()
                    raise self._refusal(response)
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            detail = f"Cannot reach {self.url} ({error}); start `a2bas serve`, or give --url."
            raise Failure(detail, "unreachable", ExitCode.UNAVAILABLE) from None
        except httpx.RequestError as error:
            detail = f"The connection to {self.url} broke ({error or type(error).__name__})."
            raise Failure(detail, "connection_lost", ExitCode.UNAVAILABLE) from None

    def _refusal(self, response: httpx.Response) -> Failure:
        try:
            problem = response.json()
            detail, code = str(problem["detail"]), str(problem["code"])
        except (ValueError, KeyError, TypeError):
            return self._stranger(response)
        if response.status_code == 401:
            detail = f"{self.url} needs a valid key; put one in A2BAS_API_KEY."
        if problem.get("line") and f"line {problem['line']}" not in detail.lower():
            detail = f"Line {problem['line']}: {detail}"
        later = response.status_code in TRY_LATER
        return Failure(detail, code, ExitCode.UNAVAILABLE if later else ExitCode.REFUSED)

    def _stranger(self, response: httpx.Response) -> Failure:
        detail = f"{self.url} answered {response.status_code}, and not as a2bas does; check --url."
        return Failure(detail, "unexpected_answer", ExitCode.UNAVAILABLE)
