"""Paging of lists. A cursor is the last key seen, so a page does not shift when rows come and go."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Query
from pydantic import BaseModel, Field
from sqlalchemy import ColumnElement, Connection, Row, Select

from app.http.patterns import CURSOR_PATTERN

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass it as `cursor` for the next page. Null on the last page.")


@dataclass(frozen=True)
class Paging:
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
