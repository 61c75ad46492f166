"""A single date as people and programs write it, through dateutil."""

import re
from datetime import UTC, date, datetime

from dateutil import parser

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
# dateutil finds a date in nearly anything, such as `May` or `12`, so a text must begin as one.
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?\b|\d{4}-\d\d-\d\dT|\d{8}T\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}"
    r"|\d\d?[-/.]\d\d?[-/.]\d\d(,? |$)|\d\d? \d\d?, \d{4}$"
    rf"|([a-z]{{3,9}},? )?(\d\d?[-. ]+{_MONTH}[-, ]+\d\d|{_MONTH} +\d\d?,? \d\d)",
    re.IGNORECASE | re.ASCII,
)
# A date whose day and month could be in either order.
DAY_OR_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]\d\d", re.ASCII)
# A date with no marks, and perhaps its time of day: 20240314 or 20240314150926.
PACKED = re.compile(
    r"(19|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d([0-5]\d)?)?", re.ASCII
)
# What Java, Go and JavaScript put round an offset. dateutil would read `GMT+1` as POSIX does, as west.
_ZONE_NAMES = re.compile(
    r"\[.*\]$| m=[-+].*$| \(.*\)$|(GMT|UTC)(?=[-+]\d)|(?<=[-+]\d{4}) [-+\w]+(?<!\d{4})(?= m=|$)"
)
# Hours from UTC, for the names that RFC 5322 has and Europe's.
_ZONES = {"UT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "EDT": -4, "EST": -5, "CDT": -5}
_ZONES |= {"CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


class _Spreadsheet(parser.parserinfo):
    """Reads a year of two digits as spreadsheets do. dateutil's own rule moves with the clock."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if year > 99 or century_specified else year + (2000 if year < 30 else 1900)


_PARSER = parser.parser(_Spreadsheet())


def looks_like_date(text: str) -> bool:
    return len(text) <= 80 and _DATE.match(text) is not None


def parse_date(text: str, day_first: bool = False) -> datetime | None:
    """The moment that a text names, in its own zone or else in UTC. None if it names none."""
    if not (looks_like_date(text) or PACKED.fullmatch(text)):
        return None
    try:
        day_first = day_first and DAY_OR_MONTH.match(text) is not None
        moment = _PARSER.parse(_ZONE_NAMES.sub("", text), dayfirst=day_first, tzinfos=_offset)
        moment.astimezone(UTC)  # Raises for an offset of a day or more, and beyond the years 1 to 9999.
        return moment
    except (ValueError, ArithmeticError, KeyError):
        return None


def _offset(name: str | None, seconds: int | None) -> int:
    return seconds if seconds is not None else _ZONES[name] * 3600 if name else 0


def in_years(day: date) -> float:
    """1 January 1995 is 1995, so that a date compares with a year."""
    return day.year + (day.timetuple().tm_yday - 1) / date(day.year, 12, 31).timetuple().tm_yday
