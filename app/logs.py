"""Logs on standard error: one JSON object a line, or plain text on a terminal."""

import asyncio
import logging
import os
import sys
import time
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

from app.settings import Settings

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_RECORD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}
_JSON_OPTIONS = orjson.OPT_UTC_Z | orjson.OPT_APPEND_NEWLINE
# A pipe keeps a write whole up to this size, so the lines of several processes never mix.
_ATOMIC_BYTES = 4096
_FLUSH_SECONDS = 0.05


def _wants_json(settings: Settings) -> bool:
    return settings.log_format == "json" or (settings.log_format == "auto" and not sys.stderr.isatty())


def _as_text(fields: dict[str, Any]) -> str:
    fields = dict(fields)
    head = f"{fields.pop('time').astimezone():%H:%M:%S} {fields.pop('level'):7} {fields.pop('message')}"
    del fields["logger"]
    trace = f"\n{fields.pop('exception')}" if "exception" in fields else ""
    # As JSON, so that a value cannot start a line of its own or drive the terminal.
    return (
        head + "".join(f" {name}={_dumps(value).decode().rstrip()}" for name, value in fields.items()) + trace
    )


def _dumps(value: Any) -> bytes:
    try:
        return orjson.dumps(value, default=str, option=_JSON_OPTIONS)
    except TypeError:  # A lone surrogate, or an integer past 64 bits.
        safe = (
            {name: ascii(item) for name, item in value.items()} if isinstance(value, dict) else ascii(value)
        )
        return orjson.dumps(safe, option=_JSON_OPTIONS)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if (current := request_id.get()) is not None:
            fields["request_id"] = current
        fields |= {name: value for name, value in vars(record).items() if name not in _RECORD_ATTRIBUTES}
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        return _dumps(fields).decode().rstrip() if self._as_json else _as_text(fields)


def configure_logging(settings: Settings) -> None:
    """Call it first in every process. Libraries log only warnings and errors."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(_wants_json(settings)))
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.captureWarnings(True)
    for package in ("app", "core"):
        logging.getLogger(package).setLevel(level)


class AccessLog:
    """Logs a line for each request. It writes in batches, since `logging` costs as much as a prediction.

    The query is left out, since it holds row and column ids, and those must be erasable.
    """

    def __init__(self, settings: Settings) -> None:
        self.enabled = settings.access_log and settings.log_level in ("debug", "info")
        self._as_json = _wants_json(settings)
        self._unwritten = bytearray()
        self._flush_due = False

    def add(self, request: str, method: str, path: str, status: int, seconds: float) -> None:
        fields = {
            "time": datetime.fromtimestamp(time.time(), UTC),
            "level": "info",
            "logger": "app.access",
            "message": "request",
            "request_id": request,
            "method": method,
            "path": path[:256],
            "status": status,
            "ms": int(seconds * 1e6) / 1000,
        }
        line = _dumps(fields) if self._as_json else f"{_as_text(fields)}\n".encode()
        if len(self._unwritten) + len(line) > _ATOMIC_BYTES:
            self.flush()
        self._unwritten += line
        if not self._flush_due:
            self._flush_due = True
            asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self._flush_on_time)

    def flush(self) -> None:
        with suppress(OSError):  # A full disk or a closed pipe must not fail requests.
            os.write(sys.stderr.fileno(), self._unwritten)
        self._unwritten.clear()

    def _flush_on_time(self) -> None:
        self._flush_due = False
        self.flush()
