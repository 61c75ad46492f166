"""The errors that a client or an operator is meant to read. Nothing here knows the web framework."""

import errno
import sqlite3
from http import HTTPStatus
from typing import Any

from sqlalchemy import exc

from core.errors import EngineError

# Postgres SQLSTATEs: lost connection, refused login, dropped database, too many clients, shutting
# down, read-only after a failover, and a deadlock or serialisation failure that a retry will clear.
_UNAVAILABLE_STATES = ("08", "28", "3D000", "53300", "57", "25006", "25P03", "40", "55P03")
_UNAVAILABLE_SQLITE = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_CANTOPEN", "SQLITE_IOERR", "SQLITE_READONLY")
# SQLite reports a quota, or a full disk met while its shared-memory index grows, as these.
_FULL_SQLITE = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE")


class StartupError(Exception):
    """A command cannot go on. The message is one sentence for the operator."""


class Problem(Exception):
    """An RFC 9457 problem. `detail` gives the cause and what to do; `members` join the answer's body."""

    def __init__(self, status: int, code: str, detail: str, line: int | None = None, **members: Any) -> None:
        super().__init__(status, code, detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.line = line
        self.members = members

    def __str__(self) -> str:
        return self.detail

    def body(self) -> dict[str, Any]:
        return {
            "status": self.status,
            "title": HTTPStatus(self.status).phrase,
            # A lone surrogate quoted from the request cannot be written as UTF-8.
            "detail": self.detail.encode("utf-8", "backslashreplace").decode(),
            "code": self.code,
            **({} if self.line is None else {"line": self.line}),
            **self.members,
        }


def not_found(kind: str, name: object) -> Problem:
    return Problem(404, f"{kind}_not_found", f"There is no {kind} {name!r}.")


def as_problem(error: BaseException) -> Problem | None:
    """Explain a refusal or a fault of the disk, memory or database. Returns None for a bug."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, EngineError):
        return Problem(422, error.code, error.detail)
    if isinstance(error, MemoryError):
        detail = "The server ran out of memory. Send less at once, or add memory."
        return Problem(503, "out_of_memory", detail)
    if _is_disk_full(error):
        detail = "The disk is full, so nothing was stored. Free some space and retry."
        return Problem(507, "disk_full", detail)
    if is_database_down(error):
        return Problem(503, "database_unavailable", "The database is not answering. Retry in a few seconds.")
    if _sqlite_code(error).startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return Problem(500, "corrupt_data", "The database file is damaged. Restore it from a backup.")
    return None


def is_database_down(error: BaseException) -> bool:
    if isinstance(error, exc.TimeoutError):
        return True
    if isinstance(error, exc.DBAPIError) and not isinstance(error.orig, sqlite3.Error):
        state = getattr(error.orig, "sqlstate", None)
        if state is None:
            return isinstance(error, exc.OperationalError | exc.InterfaceError)
        return bool(state.startswith(_UNAVAILABLE_STATES))
    return _sqlite_code(error).startswith(_UNAVAILABLE_SQLITE)


def _is_disk_full(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    driver_error = getattr(error, "orig", error)
    return _sqlite_code(error) in _FULL_SQLITE or getattr(driver_error, "sqlstate", None) == "53100"


def _sqlite_code(error: BaseException) -> str:
    return getattr(getattr(error, "orig", error), "sqlite_errorname", "")
