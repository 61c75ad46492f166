"""Parsing one request's events, with all the checks that do not need their matrix."""

import re
import time
from codecs import BOM_UTF8
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import orjson
from pydantic import Field

from app.errors import Problem
from app.http.bodies import parse_json
from app.http.conventions import FLOAT32_MAX, ID_SCHEMA, Body, clean_id
from app.http.problems import validated
from app.matrices.events.log import Event
from app.matrices.readers.dates import PACKED, parse_date
from app.matrices.readers.options import Kind
from app.settings import Settings
from app.storage.idempotency import Idempotency
from core.actions import LONGEST_ACTION

# In milliseconds: the years 1 and 9999.
EARLIEST, LATEST = -62_135_596_800_000, 253_402_300_799_999
# A client's clock or zone may be wrong by this much. An entry from further ahead could not be overwritten.
MOST_AHEAD = 24 * 3600 * 1000
# As in files: a Unix time below one of these sizes is in seconds, milliseconds or microseconds.
_UNITS = ((1e11, 1e3), (1e14, 1), (1e17, 1e-3))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_ENTRY_SCHEMA: dict[str, Any] = {
    "type": "array",
    "minItems": 2,
    "maxItems": 4,
    "prefixItems": [
        ID_SCHEMA,
        ID_SCHEMA,
        {"type": ["number", "string", "null"]},
        {"type": ["number", "string", "null"]},
    ],
    "items": {},
}


class EventsBody(Body):
    entries: list[Any] = Field(
        min_length=1,
        description="Each is `[row, column, value, time]`. For an interaction, the value is an "
        "action, `null` or left off. "
        "A time is Unix seconds or milliseconds, or an ISO 8601 date; the default is now.",
        json_schema_extra={"items": _ENTRY_SCHEMA},
    )


@dataclass(frozen=True)
class EventBatch:
    """The events of one request."""

    matrix: str
    entries: list[Event]
    # The positions of the first entry that has a value, and of the first that has none.
    first_value: int | None
    first_blank: int | None
    idempotency: Idempotency
    request_digest: str
    actions: frozenset[str] = frozenset()

    def check_kind(self, kind: Kind) -> None:
        if kind == "interactions" and self.first_value is not None:
            detail = f"entries[{self.first_value}] has a value, and the matrix holds interactions."
            raise Problem(
                422, "kind_mismatch", f"{detail} Send [row, column], or [row, column, action, time]."
            )
        if kind != "interactions" and self.first_blank is not None:
            detail = f"entries[{self.first_blank}] has no value, and the matrix holds values."
            raise Problem(422, "kind_mismatch", f"{detail} Send [row, column, number].")


def read_batch(matrix: str, body: bytes, idempotency: Idempotency, settings: Settings) -> EventBatch:
    given = validated(EventsBody, parse_json(body.removeprefix(BOM_UTF8), settings)).entries
    if len(given) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"There are {len(given)} events")
    now = time.time_ns() // 1_000_000
    entries: list[Event] = []
    firsts: dict[bool, int] = {}
    for position, entry in enumerate(given):
        try:
            row, column, value, at = _parts(entry)
            row, column = clean_id(row), clean_id(column)
            action = _action(value) if type(value) is str else ""
            entries.append((row, column, _value(None if action else value), _time(at, now), action))
        except ValueError as error:
            raise Problem(422, "invalid_request", f"entries[{position}]: {error}.") from None
        if (size := max(len(row.encode()), len(column.encode()))) > settings.max_id_bytes:
            raise settings.over_limit("max_id_bytes", f"An id in entries[{position}] is {size} bytes long")
        firsts.setdefault(value is None or bool(action), position)
    # The digest includes the key, which is not stored, so nobody can test a guess at an erased id against it.
    digest = idempotency.key and idempotency.request_digest(orjson.dumps([idempotency.key, given]).decode())
    actions = frozenset(event[4] for event in entries) - {""}
    return EventBatch(
        matrix, entries, firsts.get(False), firsts.get(True), idempotency, digest or "", actions
    )


def parse_time(given: Any) -> int:
    """Return a Unix time or a date as milliseconds since 1970. A date with no zone is in UTC."""
    text = str(given).strip() if type(given) in (int, str) else ""
    if type(given) is str:
        with suppress(ValueError):
            given = float(given)
    milliseconds = None
    if type(given) in (int, float) and not PACKED.fullmatch(text):
        milliseconds = given * next((unit for end, unit in _UNITS if abs(given) < end), 1e-6)
    elif moment := _moment(text):
        milliseconds = moment.timestamp() * 1000
    if milliseconds is None or not EARLIEST <= milliseconds <= LATEST:
        raise ValueError(
            "a time must be Unix seconds or milliseconds, or a date such as 2024-03-01T10:15:00Z"
        )
    return round(milliseconds)


def _moment(text: str) -> datetime | None:
    """Python's own parser takes ISO 8601 many times as fast.

    One event cannot show if 01/02/2024 is in January.
    """
    with suppress(ValueError):
        iso = datetime.fromisoformat("" if text.isdigit() else text)
        return iso.replace(tzinfo=iso.tzinfo or UTC)
    return moment if (moment := parse_date(text)) == parse_date(text, day_first=True) else None


def _parts(entry: Any) -> list[Any]:
    if type(entry) is not list or not 2 <= len(entry) <= 4:
        raise ValueError(
            "an event must be a list, [row, column, value, time], whose last two may be left off"
        )
    return [*entry, None, None][:4]


def _time(given: Any, now: int) -> int:
    milliseconds = now if given is None else parse_time(given)
    if milliseconds > now + MOST_AHEAD:
        raise ValueError("its time is over a day ahead of the server's clock")
    return milliseconds


def _action(given: str) -> str:
    if not 0 < len(given.strip()) <= LONGEST_ACTION:
        raise ValueError(f"a value must be a number, and an action from 1 to {LONGEST_ACTION} characters")
    if _NUMBER.fullmatch(given.strip()):
        raise ValueError("a value must be a number, without quotes")
    return clean_id(given)


def _value(given: Any) -> float:
    if given is None:
        return 1.0
    if type(given) not in (int, float):
        raise ValueError("a value must be a number, or an action or null for an interaction")
    if abs(given) > FLOAT32_MAX:
        raise ValueError("a value must fit a 32-bit float, whose greatest is 3.4e38")
    return float(given)
