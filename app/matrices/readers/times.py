"""Columns as milliseconds since 1970 UTC, with one order of day and month for each."""

from contextlib import suppress
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import BLANKS, rough_number
from app.matrices.readers.context import Context
from app.matrices.readers.dates import DAY_OR_MONTH, PACKED, parse_date
from app.matrices.readers.ids import as_texts
from app.matrices.readers.names import names_a
from app.matrices.readers.numbers import each_cell, flags, text_chunks
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.table import Column
from core.entries import NO_TIME

UNREADABLE = NO_TIME + 1
CLOCK = (
    r"^(?P<hours>[012]?\d)(?:[:.](?P<minutes>[0-5]\d)(?:[:.](?P<seconds>[0-5]\d(?:\.\d+)?))?)?"
    r"(?i: ?(?P<half>[ap])m)?$"
)
# The years 1 and 9999.
_EARLIEST, _LATEST = -62_135_596_800_000, 253_402_300_799_999
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From these up, a Unix time is in milliseconds, microseconds and nanoseconds. Each is 1973 in that unit.
_UNIT_STARTS = (10**11, 10**14, 10**17)
_HOUR = 3_600_000
_TIME_OF_DAY = r"(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"


def numbering(name: str, cells: list[str]) -> str:
    """What a field's numbers are: dates such as 20240301, a spreadsheet's count of days, or Unix times."""
    numbers = [number for number in map(rough_number, cells[:200]) if number is not None]
    if sum(PACKED.fullmatch(f"{number:.0f}") is not None for number in numbers) > 0.9 * len(numbers):
        return "packed"
    # From 1954 to 2119.
    is_serial = ("date" in name.casefold() or names_a(name, "stamp")) and sum(
        2e4 < number < 8e4 for number in numbers
    ) > 0.9 * len(numbers)
    return "serial" if is_serial else "unix"


def to_times(column: Column, name: str, context: Context) -> np.ndarray:
    """NO_TIME for a blank, and UNREADABLE for a cell that is no time."""
    numbers = numbering(name, as_texts(column.slice(0, 200), 40).to_pylist())
    day_first = cache(lambda: is_day_first(column, context))

    def parse(cells: pa.Array) -> np.ndarray:
        if pa.types.is_timestamp(cells.type):
            return _of_counts(cells.view(pa.int64()), _PER_SECOND[cells.type.unit])
        if cells.type != pa.string():
            return _of_numbers(cells, numbers)
        # Arrow's own parsers take Unix times and ISO 8601, which are nearly all.
        for kind in (pa.int64(), pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with suppress(pa.ArrowInvalid):
                # A cast that fails does so slowly, cell by cell.
                pc.if_else(pc.equal(start := cells.slice(0, 16), ""), None, start).cast(kind)
                return parse(pc.if_else(pc.equal(cells, ""), None, cells).cast(kind))
        texts = as_texts(cells)
        is_number = pc.match_substring_regex(texts, r"^[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?$")
        counts = pc.replace_substring(pc.if_else(is_number, texts, None), ",", ".").cast(pa.float64())
        return np.where(flags(is_number), _of_numbers(counts, numbers), _of_dates(texts, day_first(), known))

    known: dict[str, int] = {}
    return each_cell(column, parse, NO_TIME)


def is_day_first(column: Column, context: Context) -> bool:
    """Any date such as 14/03/2024 settles it. A field in which none does is refused."""
    day_first, example = context.options.day_first, None
    orders = set()
    for texts in text_chunks([column]) if day_first is None else ():
        starts = pc.extract_regex(texts, r"^\s*(?P<start>\d\d?[-/.]\d\d?[-/.]\d{2,4})")
        for start in starts.drop_null().field(0).unique().to_pylist():
            first, mark, second = DAY_OR_MONTH.match(start).groups()  # type: ignore[union-attr]
            # Where points divide them, the day always comes first.
            if (int(first) > 12) != (int(second) > 12) or mark == ".":
                orders.add(int(second) <= 12)
            elif int(first) != int(second):
                example = example or start
    if day_first is None:
        day_first = orders.pop() if len(orders) == 1 else context.known.read_as.get("day_first")
    if day_first is None and example:
        advice = "Set `day_first=true` if the day is first, or `day_first=false` if the month is."
        raise Refusal("ambiguous_date", f"Dates such as {shown(example)} could be read either way. {advice}")
    if day_first is not None:
        context.read_as["day_first"] = day_first
    return bool(day_first)


def time_of_day(column: Column) -> np.ndarray:
    """The milliseconds since midnight of cells such as `18:30`, `6:30 PM` or `18`, and 0 for any other."""
    # A sheet's time of day arrives on a day of 1899.
    texts = pc.replace_substring_regex(as_texts(column), r"^1899-12-3\d ", "")
    hours, minutes, seconds, half = pc.extract_regex(texts, CLOCK).flatten()
    is_halved, is_late = flags(pc.not_equal(half, "")), flags(pc.equal(pc.ascii_lower(half), "p"))
    whole = np.where(is_halved, _sum([hours], [1]) % 12 + 12 * is_late, _sum([hours], [1]))
    return whole * _HOUR + _sum([minutes, seconds], [60_000, 1000])


def _sum(parts: list[pa.Array], units: list[int]) -> np.ndarray:
    texts = (pc.replace_substring(pc.utf8_lpad(part.fill_null(""), 1, "0"), ",", ".") for part in parts)
    return (np.dot(units, [own.cast(pa.float64()).to_numpy() for own in texts]) + 1e-6).astype(np.int64)


def _of_dates(texts: pa.Array, day_first: bool, known: dict[str, int]) -> np.ndarray:
    """dateutil takes 25 µs a text, so it reads each day and zone once, and the time of day is added."""
    days = pc.replace_substring_regex(texts, _TIME_OF_DAY, "00:00", max_replacements=1).dictionary_encode()
    for text in (distinct := days.dictionary.to_pylist()):
        if text not in known:
            moment, is_blank = parse_date(text, day_first), text.lower() in (*BLANKS, "nat")
            known[text] = round(moment.timestamp() * 1000) if moment else NO_TIME if is_blank else UNREADABLE
    times = np.array([known[text] for text in distinct], np.int64)[days.indices.to_numpy()]
    within = _sum(pc.extract_regex(texts, _TIME_OF_DAY).flatten(), [_HOUR, 60_000, 1000])
    # dateutil has counted the twelve hours of a PM already.
    is_halved = flags(pc.match_substring_regex(days.dictionary, r"(?i)00 ?[ap]\.?m\b"))[
        days.indices.to_numpy()
    ]
    is_valid = within < np.where(is_halved, 13, 24) * _HOUR
    within = np.where(is_halved, within % (12 * _HOUR), within)
    return np.where(times > UNREADABLE, np.where(is_valid, times + within, UNREADABLE), times)


def _of_numbers(cells: pa.Array, numbers: str) -> np.ndarray:
    cells = cells.cast(pa.int64() if pa.types.is_signed_integer(cells.type) else pa.float64(), safe=False)
    if numbers == "serial":
        return _of_counts(
            pc.round(pc.multiply(pc.subtract(cells.cast(pa.float64(), safe=False), 25569), 86_400)), 1
        )
    if numbers == "packed":
        digits = pc.utf8_rpad(as_texts(cells), 14, "0")
        moments = pc.strptime(digits, "%Y%m%d%H%M%S", "s", error_is_null=True).view(pa.int64())
        return np.where(
            flags(pc.and_(cells.is_valid(), moments.is_null())), UNREADABLE, _of_counts(moments, 1)
        )
    units = np.searchsorted(
        _UNIT_STARTS, [abs(own or 0) for own in pc.min_max(cells).as_py().values()], "right"
    )
    if units[0] != units[1]:
        units = np.searchsorted(_UNIT_STARTS, np.abs(cells.fill_null(0).to_numpy()), "right")
        return np.choose(units, [_of_counts(cells, own) for own in _PER_SECOND.values()])
    return _of_counts(cells, 1000 ** int(units[0]))


def _of_counts(cells: pa.Array, per_second: int) -> np.ndarray:
    counts = (
        cells.to_numpy(zero_copy_only=False) if cells.type == pa.float64() else cells.fill_null(0).to_numpy()
    )
    low, high = (edge * per_second / 1000 for edge in (_EARLIEST, _LATEST))
    if counts.dtype.kind == "f":
        times = np.rint(np.nan_to_num(counts).clip(low, high) * (1000 / per_second)).astype(np.int64)
    else:
        times = counts * 1000 if per_second == 1 else counts // (per_second // 1000)
    if cells.null_count or (len(counts) and not low <= counts.min() <= counts.max() <= high):
        times[(counts < low) | (counts > high)] = UNREADABLE
        times[flags(cells.is_null(nan_is_null=True))] = NO_TIME
    return times
