"""The options that the routes which read a model have in common. Each may be in the query or the body."""

from typing import Annotated, Any, Literal, TypeVar

from fastapi import Query
from pydantic import BaseModel, Field

from app.errors import Problem
from app.http.conventions import INT32_MAX, Number

VERSION_HELP = "The version to ask. The default is the live one."
CLIP_HELP = "Keep values within the matrix's range. The default is true."

Unknown = Literal["fallback", "error"]
VersionQuery = Annotated[int | None, Query(ge=1, le=INT32_MAX, description=VERSION_HELP)]

Given = TypeVar("Given")


class LookupOptions(BaseModel):
    version: Number | None = Field(None, description=VERSION_HELP)
    unknown: Unknown | None = Field(
        None,
        description="For an id that the model does not know: "
        "`fallback` to biases (the default), or a 404 `error`.",
    )


class ValueOptions(LookupOptions):
    clip: bool | None = Field(None, description=CLIP_HELP)
    interval: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Add `lower` and `upper`, which hold the true value with this probability, such as 0.9.",
    )


LookupQuery = Annotated[LookupOptions, Query()]
ValueQuery = Annotated[ValueOptions, Query()]


def agree(name: str, in_query: Given | None, in_body: Given | None, default: Given) -> Given:
    """An option that may be in the query, in the body, or the same in both."""
    if in_query is not None and in_body is not None and in_query != in_body:
        detail = f"{name} is {in_query} in the query and {in_body} in the body. Give it once."
        raise Problem(422, "invalid_request", detail)
    given = in_body if in_query is None else in_query
    return default if given is None else given


def given_options(query: LookupOptions, body: LookupOptions) -> dict[str, Any]:
    """The options that are set in the query string or in the body."""
    agreed = {name: agree(name, value, getattr(body, name), None) for name, value in query}
    return {name: value for name, value in agreed.items() if value is not None}
