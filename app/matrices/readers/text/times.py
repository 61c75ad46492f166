"""Cells as milliseconds since 1970 UTC. A time with no zone is taken to be in UTC."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.text.cells import MISSING
from app.matrices.readers.text.dates import parse_date
from app.matrices.readers.text.numbers import WHITESPACE, flags, text_bytes
from core.entries import NO_TIME

# What a field's numbers are: Unix times, dates such as 20240301, or a spreadsheet's count of days.
Numbering = Literal["unix", "packed", "serial"]

UNREADABLE = NO_TIME + 1
_SERIAL_EPOCH = 25569
_DAY, _MINUTE = 86_400_000, 60_000
_EPOCH = date(1970, 1, 1).toordinal()
_EARLIEST, _LATEST = (1 - _EPOCH) * _DAY, (date.max.toordinal() + 1 - _EPOCH) * _DAY - 1
# From these up, a Unix time is in milliseconds, microseconds and nanoseconds. Each is 1973 in that unit.
_UNIT_STARTS = np.array([10**11, 10**14, 10**17])
_UNITS_A_SECOND = np.array([1, 10**3, 10**6, 10**9])
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LONGEST = 80
_NUMBER = r"^[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?$"
_CLOCK = (
    r"(?i)(?:T|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\b\.?)? *(?P<zone>[a-z]* ?(?:[-+]\d\d?(?::?\d\d)?)?)(?P<year> \d{4})?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?")
# Hours from UTC, for the names that RFC 5322 has and Europe's.
_ZONES = dict.fromkeys(("", "z", "ut", "utc", "gmt"), 0) | {"cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}


class Readings(NamedTuple):
    """NO_TIME for a blank, and UNREADABLE. They are one array unless some date is like 01/02/2024."""

    month_first: np.ndarray
    day_first: np.ndarray


def parse_times(cells: pa.Array, numbers: Numbering = "unix") -> Readings:
    kind = cells.type
    if pa.types.is_dictionary(kind):
        indices = cells.indices.cast(pa.int32()).fill_null(-1).to_numpy()
        return _spread(parse_times(cells.dictionary, numbers), indices)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        times = _of_timestamps(cells)
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        times = _of_numbers(cells, numbers)
    elif pa.types.is_duration(kind):
        times = _with_blanks(np.full(len(cells), UNREADABLE), cells)
    else:
        try:
            texts = cells.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            texts = pa.repeat(str(kind), len(cells))
        return _of_texts(texts, numbers)
    return Readings(times, times)


def _spread(distinct: Readings, indices: np.ndarray) -> Readings:
    """The index -1 is a blank."""
    times = np.append(distinct.month_first, NO_TIME)[indices]
    same = distinct.month_first is distinct.day_first
    return Readings(times, times if same else np.append(distinct.day_first, NO_TIME)[indices])


def _with_blanks(times: np.ndarray, cells: pa.Array) -> np.ndarray:
    return np.where(flags(cells.is_null()), NO_TIME, times) if cells.null_count else times


def _filled(cells: pa.Array) -> np.ndarray:
    return (cells.fill_null(0) if cells.null_count else cells).to_numpy()


def _in_milliseconds(counts: np.ndarray, per_second: int) -> np.ndarray:
    low, high = (edge * per_second // 1000 for edge in (_EARLIEST, _LATEST))
    if counts.dtype.kind == "f":
        times = np.rint(np.nan_to_num(counts).clip(low, high) * (1000 / per_second)).astype(np.int64)
    else:
        times = counts * 1000 if per_second == 1 else counts // (per_second // 1000)
    if len(counts) and not low <= counts.min().item() <= counts.max().item() <= high:
        times[(counts < float(low)) | (counts > float(high))] = UNREADABLE
        times[np.isnan(counts)] = NO_TIME
    return times


def _of_timestamps(cells: pa.Array) -> np.ndarray:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.date64()).view(pa.timestamp("ms"))
    return _with_blanks(
        _in_milliseconds(_filled(cells.view(pa.int64())), _PER_SECOND[cells.type.unit]), cells
    )


def _of_numbers(cells: pa.Array, numbers: Numbering) -> np.ndarray:
    is_whole = pa.types.is_signed_integer(cells.type)
    counts = _filled(cells.cast(pa.int64() if is_whole else pa.float64(), safe=False))
    if numbers == "serial":
        seconds = np.rint((counts.clip(-1e9, 1e9) - _SERIAL_EPOCH) * 86_400)
        return _with_blanks(_in_milliseconds(seconds, 1), cells)
    if numbers == "packed":
        return _with_blanks(_each_distinct(pa.array(counts), _packed_day), cells)
    ends = np.array([counts.min(), counts.max()] if len(counts) else [0, 0])
    least, most = np.searchsorted(_UNIT_STARTS, ends, "right")
    if least == most and ends[0] >= 0:
        return _with_blanks(_in_milliseconds(counts, int(_UNITS_A_SECOND[most])), cells)
    units = np.searchsorted(_UNIT_STARTS, np.abs(counts), "right")
    times = np.empty(len(counts), np.int64)
    for unit, per_second in enumerate(_UNITS_A_SECOND.tolist()):
        times[units == unit] = _in_milliseconds(counts[units == unit], per_second)
    return _with_blanks(times, cells)


def _of_texts(texts: pa.Array, numbers: Numbering) -> Readings:
    """Arrow's own parsers take Unix times and ISO 8601, which are nearly all."""
    if pc.min(pc.binary_length(texts)).as_py() == 0:
        texts = pc.if_else(pc.equal(texts, ""), None, texts)
    is_digits = not text_bytes(texts).translate(None, b"0123456789")
    for kind in [pa.int64()] if is_digits else [pa.timestamp("us"), pa.timestamp("us", "UTC")]:
        with suppress(pa.ArrowInvalid):
            # A cast that fails does so slowly, cell by cell.
            texts.slice(0, 16).cast(kind)
            return parse_times(texts.cast(kind), numbers)
    coded = pc.utf8_trim(texts.fill_null(""), WHITESPACE).dictionary_encode()
    return _spread(_of_any_texts(coded.dictionary, numbers), coded.indices.to_numpy())


def _of_any_texts(texts: pa.Array, numbers: Numbering) -> Readings:
    times = np.full((2, len(texts)), UNREADABLE)
    blank = flags(pc.is_in(pc.ascii_lower(texts), pa.array([*MISSING, "nat"])))
    numeric = flags(pc.match_substring_regex(texts, _NUMBER))
    worded = ~blank & ~numeric & (pc.binary_length(texts).to_numpy() <= _LONGEST)
    times[:, blank] = NO_TIME
    times[:, numeric] = _of_numbers(_decimals(texts.filter(numeric)), numbers)
    times[:, worded] = _of_dates(texts.filter(worded))
    month_first, day_first = times
    return Readings(month_first, month_first if np.array_equal(month_first, day_first) else day_first)


def _decimals(texts: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.if_else(pc.equal(texts, ""), "0", texts), ",", ".").cast(pa.float64())


def _of_dates(texts: pa.Array) -> np.ndarray:
    """Both readings. Days and zones are few, however many the times, so Python reads those."""
    clock = pc.extract_regex(texts, _CLOCK).flatten()
    hour, minute, second, half, zone, year = (pc.ascii_lower(part.fill_null("")) for part in clock)
    hours, minutes, seconds = (_decimals(part).to_numpy() for part in (hour, minute, second))
    halved = pc.binary_length(half).to_numpy() > 0
    offsets = _each_distinct(zone, _offset)
    bad = (hours > np.where(halved, 12, 23)) | (minutes > 59) | (seconds >= 61) | (offsets == UNREADABLE)
    hours = np.where(halved, hours % 12 + 12 * flags(pc.starts_with(half, "p")), hours)
    within = ((hours * 60 + minutes) * _MINUTE + seconds * 1000 + 1e-6).astype(np.int64)
    days = pc.binary_join_element_wise(pc.replace_substring_regex(texts, _CLOCK, ""), year, "")
    starts = np.array([_each_distinct(days, partial(_day, day_first=order)) for order in (False, True)])
    return np.where(
        bad | (starts == UNREADABLE), UNREADABLE, (starts + within - offsets).clip(_EARLIEST, _LATEST)
    )


def _each_distinct(cells: pa.Array, read: Callable[..., int]) -> np.ndarray:
    coded = cells.dictionary_encode()
    return np.array(list(map(read, coded.dictionary.to_pylist())), np.int64)[coded.indices.to_numpy()]


def _day(text: str, day_first: bool) -> int:
    day = parse_date(" ".join(_WEEKDAY.sub("", text).split()), day_first)
    return UNREADABLE if day is None else (day.toordinal() - _EPOCH) * _DAY


def _packed_day(number: float) -> int:
    if not 19000101 <= number < 22000101:
        return NO_TIME if number != number else UNREADABLE
    digits = str(int(number))
    return _day(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", False)


def _offset(zone: str) -> int:
    if (match := _OFFSET.fullmatch(zone.strip())) and int(match[2]) < 24:
        return int(match[1] + "1") * (60 * int(match[2]) + int(match[3] or 0)) * _MINUTE
    return _ZONES[zone.strip()] * 60 * _MINUTE if zone.strip() in _ZONES else UNREADABLE
