"""The parameters that the routes which read a model have in common."""

from typing import Annotated, Literal, TypeVar

from fastapi import Query
from pydantic import Field

from app.errors import Problem
from app.http.conventions import INT32_MAX

VERSION_HELP = "The version to ask. The default is the live one."
CLIP_HELP = "Keep values within the matrix's range. The default is true."
UNKNOWN_HELP = "For an id that the model does not know: `fallback` to biases (the default), or a 404 `error`."
INTERVAL_HELP = "Add `lower` and `upper`, which hold the true value with this probability, such as 0.9."

Unknown = Literal["fallback", "error"]
Level = Annotated[float, Field(gt=0, lt=1)]
VersionQuery = Annotated[int | None, Query(ge=1, le=INT32_MAX, description=VERSION_HELP)]

Given = TypeVar("Given")


def agree(name: str, in_query: Given | None, in_body: Given | None, default: Given) -> Given:
    """An option that may be in the query, in the body, or the same in both."""
    if in_query is not None and in_body is not None and in_query != in_body:
        detail = f"{name} is {in_query} in the query and {in_body} in the body. Give it once."
        raise Problem(422, "invalid_request", detail)
    given = in_body if in_query is None else in_query
    return default if given is None else given
