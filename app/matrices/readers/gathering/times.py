"""Gathering the entries' times, batch after batch, with one order of day and month for the whole file."""

import numpy as np
import pyarrow as pa

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.detection.time_field import TimeField
from app.matrices.readers.gathering.id_codes import Growing
from app.matrices.readers.refusal import shown
from app.matrices.readers.text.times import UNREADABLE, Readings, parse_times
from core.entries import NO_TIME


class TimeCollector:
    """`parse` a batch, then `add` those of its records that are kept."""

    def __init__(self, field: TimeField, context: Context, expected: int = 0) -> None:
        self._numbers, self._context = field.numbers, context
        self._times = Growing(np.int64, expected)
        self._day_first = context.options.day_first
        # Until some date settles the order: where each batch begins, and its times if the day is first.
        self._doubtful: list[tuple[int, np.ndarray]] = []
        self._example = ""
        self._blanks = 0

    def parse(self, cells: pa.Array) -> Readings:
        readings = parse_times(cells, self._numbers)
        if readings.month_first is readings.day_first:
            return readings
        if self._day_first is None:
            by_month, by_day = (times == UNREADABLE for times in readings)
            if (by_month != by_day).any():
                self._settle(bool(by_day.sum() < by_month.sum()))
            elif (differs := readings.month_first != readings.day_first).any():
                self._example = self._example or _text(cells, int(differs.argmax()))
                return readings
        times = readings.day_first if self._day_first else readings.month_first
        return Readings(times, times)

    def _settle(self, day_first: bool) -> None:
        for start, times in self._doubtful if day_first else ():
            self._times.array[start : start + len(times)] = times
        self._day_first, self._doubtful = day_first, []

    def refused(self, readings: Readings) -> np.ndarray | None:
        """Which records are bad lines for their times. Only a field that was asked for makes any."""
        if self._context.options.time_field is None:
            return None
        bad = readings.month_first == UNREADABLE
        return bad if bad.any() else None

    def add(self, readings: Readings, cells: pa.Array, keep: np.ndarray | None) -> None:
        kept = slice(None) if keep is None else keep
        times = readings.month_first[kept]
        if times.min(initial=0) <= UNREADABLE:
            unreadable = np.flatnonzero(times == UNREADABLE)
            for at in np.arange(len(cells))[kept][unreadable[:1]]:
                self._context.note("unreadable_times", len(unreadable), _text(cells, int(at)))
            self._blanks += int((times == NO_TIME).sum())
            times = _known(times)
        if readings.day_first is not readings.month_first:
            self._doubtful.append((len(self._times), _known(readings.day_first[kept])))
        self._times.extend(times)

    def finish(self) -> np.ndarray | None:
        self._context.note("missing_times", self._blanks)
        # Where points divide them, the day always comes first.
        if self._doubtful and "." in self._example[:4]:
            self._settle(day_first=True)
        if self._doubtful:
            self._context.warn(
                "date_order_guessed",
                f"Dates such as {self._example} were read with the month first. If the day is first, set "
                "`day_first=true`.",
            )
        return self._times.array if self._times.array.max(initial=NO_TIME) != NO_TIME else None


def bad_time(cells: pa.Array, position: int) -> Fault:
    cause = f"the time {_text(cells, position)} is neither a Unix time nor a date, such as 2024-03-01 10:15."
    return Fault(position, "bad_time", cause)


def _known(times: np.ndarray) -> np.ndarray:
    return np.where(times == UNREADABLE, NO_TIME, times)


def _text(cells: pa.Array, position: int) -> str:
    try:
        return shown(str(cells[position].as_py()))
    except (OverflowError, ValueError):
        return f"of type {cells.type}"
