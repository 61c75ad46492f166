"""Sending and fetching files, with progress."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import IO, Any

import httpx

from .answers import Json
from .connection import Connection
from .files import Data, Target, sendable, writing


class Transfers(Connection):
    def _send(self, route: str, *names: object, data: Data, options: Json, of_ids: bool = False) -> Json:
        query = dict(options)
        key = query.pop("idempotency_key", None)
        with self._meter() as show, sendable(data, query, of_ids) as (file, query):
            return self._json(route, *names, query=query, file=file, show=show, key=key)

    @contextmanager
    def _fetched(
        self, route: str, *names: object, **request: Any
    ) -> Iterator[tuple[IO[bytes], httpx.Headers]]:
        """The whole answer in a temporary file, so that a download which breaks off can start again."""
        with TemporaryFile() as file:
            with self._meter(lines=False) as show:
                show("waiting for the service", None, "")
                response = self._request(route, *names, into=file, show=show, **request)
            yield file, response.headers

    def _download(self, output: Target, route: str, *names: object, **request: Any) -> httpx.Headers:
        with writing(output) as target, self._fetched(route, *names, **request) as (file, headers):
            shutil.copyfileobj(file, target)
        return headers
