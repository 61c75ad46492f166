"""Connections, transactions and the clock, alike on SQLite and Postgres."""

import errno
import os
import secrets
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import xxhash
from sqlalchemy import (
    BigInteger,
    Connection,
    Double,
    Engine,
    Integer,
    MetaData,
    Row,
    String,
    event,
    func,
    select,
)
from sqlalchemy.engine import create_engine
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from app.errors import StartupError
from app.storage.postgres_url import connection_parameters, describe
from app.storage.sqlite_lock import WriteLock

# The first release that has RETURNING.
OLDEST_SQLITE = (3, 35)
SQLITE_BUSY_SECONDS = 30
SPARE_BYTES = 2 * 1024**2
# Writers wait while SQLite rebuilds its file, so a larger one is left to its operator.
MOST_REBUILT_BYTES = 64 * 1024**2
POOL_SIZE = 5
POOL_OVERFLOW = 15
# pg_dump empties its session's search path, and a pooler hands that session on as it is.
_RESTORE_SEARCH_PATH = (
    "SELECT set_config('search_path', NULL, false) WHERE current_setting('search_path') = ''"
)
_BEGIN_WRITE = (
    # A process frozen in mid-transaction would otherwise hold its row locks for ever.
    "SET LOCAL idle_in_transaction_session_timeout = '15s'; "
    # A commit waits for the disk and for synchronous standbys. Only `remote_apply` waits for more than `on`.
    "SELECT set_config('synchronous_commit', CASE current_setting('synchronous_commit') "
    f"WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true); {_RESTORE_SEARCH_PATH}"
)

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

# Give the table `sqlite_autoincrement=True` too, or SQLite hands a deleted row's id out again.
InternalId = BigInteger().with_variant(Integer, "sqlite")
# Seconds since 1970, so that a lease is plain arithmetic on both databases.
Timestamp = Double


def random_id() -> int:
    """An id that is never given out again, as a counted one is after a failover or a restore."""
    return secrets.randbits(62) + 1


class timeline(FunctionElement[str]):
    """A value that changes whenever the database may have gone back in time, and on some harmless occasions.

    After a failover or a restore, the same counted id, revision number or event number can mean other data.
    So whatever a process remembers under such a number holds only for the timeline in which it was read.
    """

    type = String()
    inherit_cache = True


@compiles(timeline, "sqlite")
def _sqlite_timeline(*_: Any, **__: Any) -> str:
    # Restoring into an open database raises this counter.
    return "(SELECT CAST(schema_version AS TEXT) FROM pragma_schema_version)"


@compiles(timeline)
def _postgres_timeline(*_: Any, **__: Any) -> str:
    # A standby or a recovered copy is another server process. A restored dump has new files for its tables.
    started = "EXTRACT(EPOCH FROM pg_postmaster_start_time())"
    return f"concat({started}, ' ', pg_relation_filepath('matrices'))"


class now(FunctionElement[float]):
    """The database's clock as a Timestamp. Replicas compare leases by it, never by their own."""

    type = Double()
    inherit_cache = True


@compiles(now, "sqlite")
def _sqlite_now(*_: Any, **__: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


@compiles(now)
def _postgres_now(*_: Any, **__: Any) -> str:
    return "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)"


def to_datetime(timestamp: float) -> datetime:
    return datetime.fromtimestamp(round(timestamp, 3), UTC)


def times_of(row: Row[Any]) -> dict[str, datetime | None]:
    """The row's `*_at` columns, as datetimes."""
    return {name: at and to_datetime(at) for name, at in row._asdict().items() if name.endswith("_at")}


def lock(connection: Connection, name: str) -> None:
    """Hold the named lock until this write transaction ends. On SQLite a writer is alone already."""
    if connection.dialect.name == "postgresql":
        connection.execute(select(func.pg_advisory_xact_lock(xxhash.xxh3_64_intdigest(name.encode()) >> 1)))


class Database:
    """A pool of connections. It pickles as its URL, so it can be handed to another process."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.is_postgres = url.startswith("postgresql")
        self.engine = _postgres_engine(url) if self.is_postgres else _sqlite_engine(url)
        self._lock = (
            None if self.is_postgres else WriteLock(self.engine.url.database or "", SQLITE_BUSY_SECONDS)
        )
        # Whether this process has erased anything since it last called `erase_stray_copies`.
        self.has_erased = False

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return open_database, (self.url,)

    def __repr__(self) -> str:
        """Where the database is, with no password: one may also hide in the URL's query."""
        if self.is_postgres:
            return describe(connection_parameters(self.url))
        return self.engine.url.set(query={}).render_as_string()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A transaction that sees one snapshot and blocks no writer."""
        with self.engine.connect() as connection:
            if self.is_postgres:
                connection.execution_options(isolation_level="REPEATABLE READ")
            with connection.begin():
                connection.exec_driver_sql(_RESTORE_SEARCH_PATH if self.is_postgres else "BEGIN")
                yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is durable once the block ends. Keep it short, and never nest two."""
        with self._writer() as connection, connection.begin():
            if self.is_postgres:
                connection.exec_driver_sql(_BEGIN_WRITE)
            else:
                # A deferred transaction that later writes fails at once if it lost the race.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def _writer(self) -> Iterator[Connection]:
        """A connection that may write or checkpoint. On SQLite, there is one at a time."""
        with self.engine.connect() as connection, self._lock.held() if self._lock else nullcontext():
            yield connection

    def require_space(self, size: int) -> None:
        """Fail as a full disk would, but early, unless SQLite's disk has `size` bytes and some to spare."""
        file = self.engine.url.database or ""
        if not self.is_postgres and shutil.disk_usage(file).free < size + SPARE_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), file)

    def erase_freed_space(self) -> bool:
        """Empty SQLite's log, which holds old copies of deleted pages. False if a reader was in the way."""
        if self.is_postgres:
            return True
        with self._writer() as connection:
            # Writers wait while a checkpoint waits for readers, so it must give up early.
            connection.exec_driver_sql("PRAGMA busy_timeout = 1000")
            try:
                return not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]
            finally:
                connection.exec_driver_sql(f"PRAGMA busy_timeout = {SQLITE_BUSY_SECONDS * 1000}")

    def erase_stray_copies(self) -> None:
        """When SQLite moves a row between pages, it may leave a copy that deleting the row does not reach."""
        has_erased, self.has_erased = self.has_erased, False
        if self.is_postgres or not has_erased:
            return
        if (size := os.path.getsize(self.engine.url.database or "")) <= MOST_REBUILT_BYTES:
            self.require_space(2 * size)
            with self._writer() as connection:
                connection.exec_driver_sql("VACUUM")

    def erase_now(self) -> None:
        """Clear SQLite's files of what has just been deleted. A reader or a full disk can prevent it."""
        self.has_erased = True
        with suppress(OSError, SQLAlchemyError):
            self.erase_stray_copies()
        with suppress(SQLAlchemyError):
            self.erase_freed_space()

    def close(self) -> None:
        self.engine.dispose()
        if self._lock:
            self._lock.close()


@cache
def open_database(url: str) -> Database:
    """This process's one pool for `Settings.database_url`."""
    return Database(url)


def _postgres_engine(url: str) -> Engine:
    # A host that vanishes without closing its sockets must be noticed in seconds, not hours.
    defaults = {
        "connect_timeout": "3",
        "keepalives_idle": "5",
        "keepalives_interval": "2",
        "keepalives_count": "3",
        "tcp_user_timeout": "15000",
        "application_name": "a2bas",
        "client_encoding": "utf8",
    }
    engine = create_engine(
        "postgresql+psycopg://",
        # No prepared statements: behind a pooler, the next transaction may be in another session.
        connect_args=defaults | connection_parameters(url) | {"prepare_threshold": None},
        # Whatever the database's default: a writer that waited for a lock must see what its holder wrote.
        isolation_level="READ COMMITTED",
        pool_size=POOL_SIZE,
        max_overflow=POOL_OVERFLOW,
        pool_timeout=10,
        pool_pre_ping=True,
        hide_parameters=True,
    )

    @event.listens_for(engine, "do_execute")
    def fetch_binary(cursor: Any, statement: str, parameters: Any, context: Any) -> bool:
        # Otherwise Postgres spells a blob out in hexadecimal.
        wanted = context is not None and context.execution_options.get("binary_rows", False)
        if wanted:
            cursor.execute(statement, parameters, binary=True)
        return wanted

    return engine


def _sqlite_engine(url: str) -> Engine:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise StartupError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and a2bas needs 3.35 or newer. "
            "Use another Python, or set A2BAS_DATABASE_URL to a Postgres database."
        )
    engine = create_engine(
        url,
        # With no isolation level the driver opens no transaction itself: read() and write() do.
        connect_args={"timeout": SQLITE_BUSY_SECONDS, "isolation_level": None, "check_same_thread": False},
        pool_size=POOL_SIZE,
        max_overflow=-1,
        hide_parameters=True,
    )

    @event.listens_for(engine, "do_connect")
    def make_folder(*_: Any) -> None:
        Path(engine.url.database or "").parent.mkdir(mode=0o700, parents=True, exist_ok=True)

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        # Large pages halve the cost of writing chunks. This only takes effect in a new file.
        connection.execute("PRAGMA page_size = 16384")
        _enter_wal_mode(connection)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")
        connection.execute(f"PRAGMA journal_size_limit = {64 * 1024**2}")

    return engine


def _enter_wal_mode(connection: sqlite3.Connection) -> None:
    # This pragma ignores the busy timeout when several processes open a new file at once.
    deadline = time.monotonic() + SQLITE_BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
