"""For uvicorn to serve: bare routes that make one durable insert each, for events to be measured against."""

import sqlite3
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from typing import Any

import psycopg
from fastapi import FastAPI, Request
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import Column, LargeBinary, MetaData, Table, insert

from app.settings import Settings
from app.storage.database import open_database
from app.storage.postgres_url import connection_parameters

database = open_database(Settings().database_url)
inserts = Table("bare_inserts", MetaData(), Column("body", LargeBinary))
_own = threading.local()
# SQLite's own way to wait for another writer is to sleep, which would be far slower.
_one_writer = threading.Lock()


@asynccontextmanager
async def _lifespan(_: FastAPI) -> AsyncIterator[None]:
    with database.write() as connection:
        inserts.create(connection)
    yield


bare = FastAPI(lifespan=_lifespan)


@bare.post("/driver")
async def by_driver(request: Request) -> None:
    await run_in_threadpool(
        _insert_in_postgres if database.is_postgres else _insert_in_sqlite, await request.body()
    )


@bare.post("/sqlalchemy")
async def by_sqlalchemy(request: Request) -> None:
    await run_in_threadpool(_insert_as_a2bas_would, await request.body())


@bare.get("/health/ready")
async def ready() -> None:
    return None


def _insert_in_postgres(body: bytes) -> None:
    if not hasattr(_own, "connection"):
        parameters: dict[str, Any] = connection_parameters(database.url)
        _own.connection = psycopg.connect(autocommit=True, **parameters)
    _own.connection.execute("INSERT INTO bare_inserts VALUES (%s)", [body])


def _insert_in_sqlite(body: bytes) -> None:
    if not hasattr(_own, "connection"):
        _own.connection = sqlite3.connect(database.engine.url.database or "", isolation_level=None)
        _own.connection.execute("PRAGMA synchronous = FULL")
    with _one_writer:
        _own.connection.execute("INSERT INTO bare_inserts VALUES (?)", [body])


def _insert_as_a2bas_would(body: bytes) -> None:
    with nullcontext() if database.is_postgres else _one_writer, database.write() as connection:
        connection.execute(insert(inserts), {"body": body})
