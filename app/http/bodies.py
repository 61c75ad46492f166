"""Limits on the size and the speed of a request's body, and reading and writing JSON."""

import asyncio
import math
import time
from typing import Any

import numpy as np
import orjson
from fastapi import Request, Response
from starlette.types import Message, Receive, Scope

from app.errors import Problem
from app.settings import Settings

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_STEP = np.zeros(256, np.int8)
_DEPTH_STEP[list(b"[{")] = 1
_DEPTH_STEP[list(b"]}")] = -1
_SCAN_BYTES = 1024**2
# Parsed, a small list or object takes 30 times its text, so no more are let in than a full batch can need.
# Two tensors of shape [n, 1, 1] have four lists for each pair.
_LISTS_PER_PAIR = 4
_SPARE_CONTAINERS = 10_000


def limit_body(receive: Receive, declared_bytes: int, settings: Settings, limit: str) -> Receive:
    """Wrap `receive` so that it refuses a body that passes the setting named `limit`, stalls or is too slow.

    The client has a budget of seconds, `patience`. Waiting uses it up, and each byte that arrives adds some
    back, up to the limit on silence. So a short stall is allowed, but a fast start cannot pay for a slow end.
    """
    allowed = getattr(settings, limit)
    if declared_bytes > allowed:
        raise settings.over_limit(limit, f"The body is {declared_bytes} bytes")
    received = 0
    complete = False
    patience = longest_silence = settings.max_upload_silence_seconds
    least_rate = settings.min_upload_bytes_per_second

    async def limited() -> Message:
        nonlocal received, complete, patience
        if complete:  # All that can still come is the disconnect, however long that takes.
            return await receive()
        started = time.monotonic()
        try:
            async with asyncio.timeout(patience):
                message = await receive()
        except TimeoutError:
            if patience < longest_silence:
                raise settings.over_limit(
                    "min_upload_bytes_per_second", "The body is too slow", 408
                ) from None
            raise settings.over_limit(
                "max_upload_silence_seconds", "The body stopped arriving", 408
            ) from None
        size = len(message.get("body", b""))
        earned = size / least_rate if least_rate else math.inf
        patience = min(longest_silence, patience - (time.monotonic() - started) + earned)
        received += size
        complete = not message.get("more_body", False)
        if received > allowed:
            raise settings.over_limit(limit, f"The body is at least {received} bytes")
        return message

    return limited


async def checked_json(scope: Scope, receive: Receive, settings: Settings) -> Receive:
    """Read and check a JSON body, then offer it again, labelled as JSON: `curl -d` calls it a form."""
    body = (await Request(scope, receive).body()).removeprefix(b"\xef\xbb\xbf").strip()
    if body:
        parse_json(body, settings)
    headers = [header for header in scope["headers"] if header[0] != b"content-type"]
    scope["headers"] = [*headers, (b"content-type", b"application/json")]
    unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay


def parse_json(body: bytes, settings: Settings) -> Any:
    """Parse a body within the limits on JSON. NaN, infinity and lone surrogates are refused."""
    _check_structure(body, settings)
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError as error:
        detail = f"The body is not valid JSON: {error.msg}, at line {error.lineno}, column {error.colno}."
        raise Problem(422, "invalid_json", detail, error.lineno) from None


def json_response(answer: dict[str, Any]) -> Response:
    """Write an answer without checking it against its schema, for arrays and for the busiest routes."""
    return Response(orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY), media_type="application/json")


def _check_structure(body: bytes, settings: Settings) -> None:
    """Check the depth and the number of containers by counting brackets, before anything is parsed."""
    if b"\\" in body:
        body = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    structure = body.translate(None, _NOT_STRUCTURE)
    if len(structure) - structure.count(b'"') <= settings.max_json_depth:
        return
    marks = np.frombuffer(structure, np.uint8)
    depth, quoted, lists, objects = 0, False, 0, 0
    for start in range(0, len(marks), _SCAN_BYTES):
        block = marks[start : start + _SCAN_BYTES]
        in_string = np.logical_xor.accumulate(block == ord('"')) ^ quoted
        brackets = np.where(in_string, 0, block)
        depths = depth + np.cumsum(_DEPTH_STEP[brackets])
        if depths.max() > settings.max_json_depth:
            raise settings.over_limit("max_json_depth", "The JSON is nested too deeply")
        depth, quoted = depths[-1], in_string[-1]
        lists += int(np.count_nonzero(brackets == ord("[")))
        objects += int(np.count_nonzero(brackets == ord("{")))
    if max(objects, lists // _LISTS_PER_PAIR) > settings.max_batch_pairs + _SPARE_CONTAINERS:
        raise settings.over_limit("max_batch_pairs", f"The JSON has {lists} lists and {objects} objects")
