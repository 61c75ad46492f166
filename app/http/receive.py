"""Streaming a request's file to disk, as the whole body or a form's `file` part, and files in the docs."""

import asyncio
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xxhash
from anyio import to_thread
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from app.errors import Problem

if TYPE_CHECKING:
    from fastapi import Request

WRITE_BYTES = 2 * 1024**2
MOST_HEADER_BYTES = 16 * 1024
_BINARY = {"type": "string", "format": "binary"}


@dataclass(frozen=True)
class UploadedFile:
    path: Path
    # The digest covers the file alone, since a form's boundary differs each time that it is sent.
    digest: str


def file_body(description: str, example: Any = None) -> dict[str, Any]:
    """A route's `openapi_extra`. FastAPI would read a declared body into memory, so it is declared here."""
    content: dict[str, Any] = {}
    if example is not None:
        content["application/json"] = {"schema": {"type": "object"}, "example": example}
    form = {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
    content |= {"multipart/form-data": {"schema": form}, "application/octet-stream": {"schema": _BINARY}}
    return {"requestBody": {"required": True, "description": description, "content": content}}


def binary_responses(description: str, *media_types: str) -> dict[int | str, dict[str, Any]]:
    """Plain bytes come first: a generated client reads every answer as the first type that it knows."""
    content = {
        # A schema for JSON describes the value, not its bytes.
        media_type: {"schema": {"type": ["object", "array"]} if media_type == "application/json" else _BINARY}
        for media_type in ("application/octet-stream", *media_types)
    }
    return {200: {"description": description, "content": content}}


async def receive_file(request: "Request", folder: Path) -> UploadedFile:
    """Write the request's file into the folder. `request.stream()` enforces the limits on size and speed."""
    path, digest = folder / "upload", xxhash.xxh3_128()
    with path.open("wb") as file:

        def keep(data: bytes) -> None:
            file.write(data)
            digest.update(data)

        media_type, parameters = parse_options_header(request.headers.get("content-type"))
        form = (
            _Form(parameters.get(b"boundary"), keep) if media_type.lower() == b"multipart/form-data" else None
        )

        def write(pieces: list[bytes]) -> None:
            for piece in pieces:
                (form.write if form else keep)(piece)

        await _write_while_receiving(request.stream(), write)
        if form:
            form.finish()
    return UploadedFile(path, digest.hexdigest())


async def _write_while_receiving(stream: AsyncIterator[bytes], write: Callable[[list[bytes]], None]) -> None:
    """A thread writes one batch of pieces while the next arrives."""
    pending: list[bytes] = []
    size = 0
    writing = asyncio.ensure_future(asyncio.sleep(0))
    try:
        async for piece in stream:
            pending.append(piece)
            size += len(piece)
            if size >= WRITE_BYTES:
                await writing
                writing = asyncio.ensure_future(to_thread.run_sync(write, pending))
                pending, size = [], 0
    finally:
        await writing
    await to_thread.run_sync(write, pending)


class _Form:
    """Passes on the bytes of the one part, which must be named `file`."""

    def __init__(self, boundary: bytes | None, keep: Callable[[bytes], None]) -> None:
        if not boundary or len(boundary) > 200:
            raise _bad_form("its Content-Type has no usable boundary")
        self._headers = bytearray()
        self._has_file = self._ended = False
        self._parser = MultipartParser(
            boundary,
            {
                "on_part_begin": self._headers.clear,
                "on_header_field": self._add_header_text,
                "on_header_value": self._add_header_text,
                "on_header_end": lambda: self._headers.extend(b"\n"),
                "on_headers_finished": self._check_part,
                "on_part_data": lambda data, start, end: keep(data[start:end]),
                "on_end": self._end,
            },
        )

    def write(self, data: bytes) -> None:
        try:
            self._parser.write(data)
        except FormParserError:
            raise _bad_form("it does not follow the boundary in its Content-Type") from None

    def finish(self) -> None:
        if not self._has_file:
            raise _bad_form("no part named 'file' follows the boundary in its Content-Type")
        if not self._ended:
            raise _bad_form("it is cut off before its closing boundary")

    def _add_header_text(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > MOST_HEADER_BYTES:
            raise _bad_form("a part's headers are too long")

    def _check_part(self) -> None:
        field, name = b"content-disposition", b""
        for line in bytes(self._headers).splitlines():
            if line.lower().startswith(field):
                name = parse_options_header(line[len(field) :])[1].get(b"name", b"")
        if name != b"file":
            shown = name[:80].decode(errors="replace")
            raise _bad_form(
                f"it has a part named {shown!r}, where only 'file' belongs; options go in the query"
            )
        if self._has_file:
            raise _bad_form("it has more than one file")
        self._has_file = True

    def _end(self) -> None:
        self._ended = True


def _bad_form(fault: str) -> Problem:
    return Problem(422, "bad_multipart", f"The multipart body cannot be used: {fault}.")
