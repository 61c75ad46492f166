"""Error answers. They follow RFC 9457, except under /v2, where the inference protocol has its own shape."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import orjson
from fastapi import Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.errors import Problem, as_problem

MEDIA_TYPE = "application/problem+json"
FAULTS_SHOWN = 5
MEANINGS = {
    400: "The request could not be read.",
    401: "A key is needed, and none that is valid was sent.",
    403: "The key may not do this, or the request is foreign to a server that has no keys.",
    404: "There is nothing by that name.",
    408: "The body stopped arriving, or came too slowly.",
    409: "The request conflicts with what is stored.",
    413: "Over a limit. `limit` names its setting.",
    415: "The content is in a format that is not read.",
    422: "The content is wrong. `detail` says how.",
    429: "Too many at once. Wait for `Retry-After` seconds.",
    500: "Stored data is damaged, or the server is at fault.",
    503: "The database is not answering, memory is short, or the server is stopping. Retry.",
    507: "The disk is full.",
}

logger = logging.getLogger(__name__)
Schema = TypeVar("Schema", bound=BaseModel)


class ProblemBody(BaseModel):
    """An error, as RFC 9457 describes."""

    model_config = ConfigDict(title="Problem")

    status: int = Field(examples=[404])
    title: str = Field(examples=["Not Found"])
    detail: str = Field(description="The cause, and what to do.", examples=["There is no model 'ratings'."])
    code: str = Field(description="Stable, for programs to test.", examples=["model_not_found"])
    line: int | None = Field(None, description="Where a file is at fault.")
    limit: str | None = Field(None, description="The setting that refused the request.")
    limit_value: float | None = Field(None, description="That setting's value.")


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Describe a route's own errors for its `responses=`. Those that any route can give are added later."""
    return {status: {"description": MEANINGS[status]} for status in statuses}


def problem_response(error: BaseException, path: str) -> Response:
    problem = _explain(error)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if problem.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    elif problem.status in (429, 503):
        headers["Retry-After"] = "1"
    elif problem.status == 408 or problem.members.get("limit", "").endswith(("UPLOAD_BYTES", "BODY_BYTES")):
        # Otherwise the server would go on reading, and dropping, a body that may never end.
        headers["Connection"] = "close"
    body = problem.body()
    if path == "/v2" or path.startswith("/v2/"):
        return Response(orjson.dumps({"error": body["detail"]}), problem.status, headers, "application/json")
    return Response(orjson.dumps(body), problem.status, headers, MEDIA_TYPE)


def validated(schema: type[Schema], given: Any) -> Schema:
    """Validate the input of a route that parses it by itself, with the errors that FastAPI would give."""
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        raise _invalid_request(error.errors(include_input=False)) from None


def _invalid_request(faults: Sequence[Mapping[str, Any]]) -> Problem:
    """A 422 from pydantic's errors. It never echoes the input, which may be huge, secret or not JSON."""
    for fault in faults:
        # A validator's error leads back to the frames that hold it, and they hold the parsed body.
        if isinstance(cause := fault.get("ctx", {}).get("error"), Exception):
            cause.__traceback__ = None
    sentences = [_describe(fault) for fault in faults[:FAULTS_SHOWN]]
    if len(faults) > FAULTS_SHOWN:
        sentences.append(f"and {len(faults) - FAULTS_SHOWN} more")
    return Problem(422, "invalid_request", "; ".join(sentences) + ".")


def _describe(fault: Mapping[str, Any]) -> str:
    steps = list(fault["loc"])
    if len(steps) > 1 and steps[0] in ("body", "query", "path", "header"):
        del steps[0]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step[:80]}" for step in steps).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return f"{place}: unknown field, so check its spelling"
    cause = IN_WORDS.get(fault.get("ctx", {}).get("pattern"), fault["msg"])
    return f"{place or 'body'}: {cause.removeprefix('Value error, ')[:400].rstrip('.')}"


def _explain(error: BaseException) -> Problem:
    if isinstance(error, RequestValidationError):
        return _invalid_request(error.errors())
    if isinstance(error, asyncio.CancelledError):
        return Problem(503, "shutting_down", "The server stopped before it could finish. Send this again.")
    if isinstance(error, ClientDisconnect):
        return Problem(400, "client_disconnected", "The client went away before its body had arrived.")
    if isinstance(error, HTTPException):
        if error.status_code == 404:
            return Problem(404, "route_not_found", "There is no such route. /docs lists them all.")
        if error.status_code == 405:
            return Problem(405, "method_not_allowed", "This route does not take that method. See /docs.")
        return Problem(error.status_code, "bad_request", str(error.detail))
    problem = as_problem(error)
    if problem is None:
        logger.error("A request failed unexpectedly.", exc_info=error)
        return Problem(500, "internal_error", "The server failed. Its log has the cause, under X-Request-ID.")
    if problem.status >= 500:
        logger.error(problem.detail, extra={"code": problem.code})
    return problem


# The patterns that requests must match. A refusal gives the words of `IN_WORDS` in place of the pattern.
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
JOB_ID_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
CURSOR_PATTERN = r"^[0-9]{1,9}$"
ONE_LINE_PATTERN = r"^[^\x00-\x1f]+$"

IN_WORDS = {
    NAME_PATTERN: "a name has no spaces or accents. Use up to 64 letters, digits, dots, hyphens and "
    "underscores, beginning with a letter or digit, as in my-survey",
    JOB_ID_PATTERN: "this is not a job's id",
    CURSOR_PATTERN: "give the `next` of the page before",
    ONE_LINE_PATTERN: "give one line of text",
}
