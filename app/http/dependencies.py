"""The dependencies of routes, and paging. Each is a coroutine, since FastAPI runs a function in a thread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Header, Query, Request
from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, Connection, Row, Select

from app.http.problems import CURSOR_PATTERN
from app.settings import Settings
from app.storage.database import Database
from app.storage.idempotency import Idempotency

KEY_HEADER, KEY_LENGTH = "Idempotency-Key", 255


async def _settings(request: Request) -> Settings:
    return request.app.state.settings


async def _database(request: Request) -> Database:
    return request.app.state.database


async def idempotency_of(
    request: Request,
    key: Annotated[
        str | None,
        Header(
            alias=KEY_HEADER,
            min_length=1,
            max_length=KEY_LENGTH,
            description="Any unique text. Sending the same request with it again gives the first answer.",
        ),
    ] = None,
) -> Idempotency:
    if key is None:
        return Idempotency()
    query = sorted(request.query_params.multi_items()) if request.scope["query_string"] else []
    target = f"{request.method} {request.scope['path']} {query}"
    return Idempotency(key, target, request.app.state.settings.keep_idempotency_seconds)


SettingsDep = Annotated[Settings, Depends(_settings)]
DatabaseDep = Annotated[Database, Depends(_database)]
IdempotencyDep = Annotated[Idempotency, Depends(idempotency_of)]


Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass it as `cursor` for the next page. Null on the last page.")


@dataclass(frozen=True)
class Paging:
    """A cursor is the last key seen, so a page does not shift when rows come and go."""

    limit: int
    after: int | None

    def fetch(
        self, connection: Connection, query: Select[Any], key: ColumnElement[int], descending: bool = False
    ) -> tuple[Sequence[Row[Any]], str | None]:
        """A page of `query` ordered by `key`, a unique integer that it selects, and the next cursor."""
        if self.after is not None:
            query = query.where(key < self.after if descending else key > self.after)
        rows = connection.execute(
            query.order_by(key.desc() if descending else key).limit(self.limit + 1)
        ).all()
        page = rows[: self.limit]
        return page, str(page[-1]._mapping[key]) if len(rows) > self.limit else None


async def _paging(
    limit: Annotated[int, Query(ge=1, le=1000, description="The most items to return.")] = 100,
    cursor: Annotated[
        str | None, Query(pattern=CURSOR_PATTERN, description="`next` from the page before.")
    ] = None,
) -> Paging:
    return Paging(limit, None if cursor is None else int(cursor))


PagingDep = Annotated[Paging, Depends(_paging)]
