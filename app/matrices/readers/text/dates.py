"""Dates as people write them. A time of day is allowed, and left out."""

import re
from collections.abc import Iterable
from datetime import date

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = r"(?:(?:T|,? )\d\d?:\d\d.{0,30})?"
_SPELLINGS = [
    re.compile(pattern + _TIME, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-. ]+(?P<month>[a-z]{3,9})[-., ]+(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<month>\d\d?) (?P<day>\d\d?), (?P<year>\d{4})",
        r"(?P<one>\d\d?)[-/.](?P<other>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<one>\d\d?)/(?P<other>\d\d?)/(?P<year>\d\d)",
    )
]


def parse_date(text: str, day_first: bool = False) -> date | None:
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "one" in parts:
        parts["day"], parts["month"] = (match["one"], match["other"])[:: 1 if day_first else -1]
    year, month = int(parts["year"]), parts["month"].lower()
    if len(parts["year"]) == 2:  # As spreadsheets read it.
        year += 2000 if year < 30 else 1900
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    try:
        return date(year, int(month) if month.isdigit() else next(named, 0), int(parts["day"]))
    except ValueError:
        return None


def is_any_date(text: str) -> bool:
    return bool(parse_date(text) or parse_date(text, day_first=True))


def parse_dates(texts: Iterable[str]) -> tuple[dict[str, date], str | None]:
    """The texts that are dates, all in one order of day and month; and one of them, if that is a guess."""
    texts = list(texts)
    month_first, day_first = (
        {text: day for text in texts if (day := parse_date(text, order))} for order in (False, True)
    )
    if len(month_first) != len(day_first):
        return max(month_first, day_first, key=len), None
    doubtful = next((text for text, day in month_first.items() if day != day_first.get(text)), None)
    # Where points divide them, the day always comes first.
    return (day_first, None) if doubtful and "." in doubtful[:3] else (month_first, doubtful)


def in_years(day: date) -> float:
    """1 January 1995 is 1995, so that a date compares with a year."""
    return day.year + (day.timetuple().tm_yday - 1) / date(day.year, 12, 31).timetuple().tm_yday
