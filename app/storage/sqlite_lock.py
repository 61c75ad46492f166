"""The lock that keeps SQLite's checkpoints apart from its writes, across threads and processes.

From 3.7.0 to 3.51.2, a commit that resets the log just as another connection starts a checkpoint can corrupt
the database: the "WAL-reset bug" in sqlite.org/wal.html. SQLite's own write lock does not prevent that. An
automatic checkpoint starts after its commit has let go of that lock, and an explicit one goes on without it
once it has waited too long. So this lock is held around each write, with its automatic checkpoint, and around
each explicit checkpoint. The checkpoint at a close needs none, since only the last connection runs it.

The lock is a transaction on an empty database beside the real one. That works wherever SQLite does, ends with
its process, and costs a fraction of what `filelock` takes.
"""

import os
import sqlite3
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import exc

POLL_SECONDS = 0.001


class WriteLock:
    def __init__(self, database_file: str, timeout_seconds: float) -> None:
        # SQLite follows links too, so every name for a database leads to one lock.
        self._database_file = os.path.realpath(database_file)
        self._timeout_seconds = timeout_seconds
        self._among_threads = threading.Lock()
        self._connection: sqlite3.Connection | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        """The database's file must exist. Failures are SQLAlchemy's errors, as those of a write are."""
        deadline = time.monotonic() + self._timeout_seconds
        if not self._among_threads.acquire(timeout=self._timeout_seconds):
            raise exc.TimeoutError("Another thread is still writing to the database.")
        try:
            self._acquire(deadline)
            yield
        finally:
            try:
                if self._connection:
                    self._connection.rollback()
            finally:
                self._among_threads.release()

    def _acquire(self, deadline: float) -> None:
        # SQLite's own waiting backs off to 100 ms, and would miss the short gaps between an upload's writes.
        while True:
            try:
                self._connection = self._connection or self._connect()
                # On a read-only file, BEGIN IMMEDIATE alone would take no lock and raise no error.
                self._connection.executescript("BEGIN IMMEDIATE; PRAGMA user_version = 1")
                return
            except sqlite3.Error as error:
                if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                    raise exc.OperationalError(None, None, error) from error
            time.sleep(POLL_SECONDS)

    def _connect(self) -> sqlite3.Connection:
        file = f"{self._database_file}-lock"
        connection = sqlite3.connect(file, timeout=0, isolation_level=None, check_same_thread=False)
        if sys.platform != "win32":
            # As SQLite does for its log, so that a command run by root does not lock the service out.
            with suppress(OSError):
                database = os.stat(self._database_file)
                os.chmod(file, database.st_mode)
                os.chown(file, database.st_uid, database.st_gid)
        connection.execute("PRAGMA journal_mode = MEMORY")
        return connection

    def close(self) -> None:
        with self._among_threads:
            if self._connection:
                self._connection.close()
                self._connection = None
