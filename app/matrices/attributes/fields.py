"""From a column of text to a field of one kind."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.matrices.attributes import kinds
from app.matrices.readers.cells import clean_id, rough_number
from app.matrices.readers.context import Context
from app.matrices.readers.dates import in_years, looks_like_date, parse_date
from app.matrices.readers.fields import bare_numbers, blank_words, is_blank_number
from app.matrices.readers.ids import number_as_id
from app.matrices.readers.markers import markers_in, markers_of
from app.matrices.readers.numbers import decimal_mark, to_numbers
from app.matrices.readers.refusal import NOT_A_CELL, shown
from app.matrices.readers.times import is_day_first
from core.attributes import Field, Kind

# What each text stands for. Unlike lists, a million tuples cost the garbage collector nothing.
Cells = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Column:
    name: str
    texts: list[str]
    # What the options, the header or the stored field say that it is.
    kind: Kind | None = None
    # What divides its tags, where the file says so.
    mark: str | None = None
    # With no kind, it is any but a number.
    is_text: bool = False


class FieldMaker:
    """Makes the fields of one file, which has one decimal mark. Each distinct text is worked on once."""

    def __init__(
        self, context: Context, locate: Callable[[int], tuple[int, str]], na_is_a_code: bool
    ) -> None:
        self._context, self._locate, self._na_is_a_code = context, locate, na_is_a_code

    def make_all(self, columns: list[Column]) -> list[Field]:
        counts = list(map(self._counts, columns))
        found = [
            column.kind or kinds.kind_of(column.name, own, column.mark, column.is_text)
            for column, own in zip(columns, counts, strict=True)
        ]
        numeric = (_as_column(own) for own, kind in zip(counts, found, strict=True) if kind == "number")
        self._decimal = decimal_mark(numeric, self._context)
        return list(map(self._make, columns, counts, found))

    def _markers(self, column: Column) -> set[str]:
        return {text.strip().lower() for text in markers_in(column.name, markers_of(self._context))}

    def _counts(self, column: Column) -> dict[str, int]:
        blanks = {"", *self._markers(column)}
        counts = {text: count for text, count in Counter(column.texts).items() if text.lower() not in blanks}
        if unusable := [text for text in counts if NOT_A_CELL in text]:
            self._warn_of_unreadable(column, {text: counts.pop(text) for text in unusable}, "text")
        return counts

    def _make(self, column: Column, counts: dict[str, int], kind: Kind) -> Field:
        every = dict.fromkeys(column.texts)
        if kind == "number":
            cells, numbers = self._number_cells(column, counts)
        else:
            cells, numbers = _text_cells(counts, kind, column.mark, self._na_is_a_code), None
            if not (column.kind or column.is_text) and (odd := kinds.odd_one_out(column.name, counts)):
                detail = (
                    f"Most of {shown(column.name)} is numbers, but it was read as text for cells such as "
                    f"{shown(odd)}. If they mean unknown, set `missing`."
                )
                self._context.warn("numbers_read_as_text", detail, about=column.name)
        distinct = Field.of(column.name, kind, [cells.get(text, ()) for text in every], numbers)
        places = {text: place for place, text in enumerate(every)}
        return distinct.take(np.fromiter(map(places.__getitem__, column.texts), np.int64))

    def _number_cells(self, column: Column, counts: dict[str, int]) -> tuple[Cells, dict[str, float]]:
        """Numbers and dates get one spelling, so that the same table is stored alike from any file."""
        bare = bare_numbers(counts)
        numbers = to_numbers(_as_column(bare.values()), self._decimal, self._context)
        markers = [rough_number(text) for text in self._markers(column)]
        parsed = {
            text: math.nan if own in markers else own
            for text, own in zip(bare, numbers.tolist(), strict=True)
        }
        dated = [text for text in counts if text not in parsed and looks_like_date(text)]
        day_first = is_day_first(_as_column(dated), self._context)
        dates = {text: moment.date() for text in dated if (moment := parse_date(text, day_first))}
        read = {text: (_spelled(value), value) for text, value in parsed.items() if math.isfinite(value)}
        read |= {text: (day.isoformat(), in_years(day)) for text, day in dates.items()}
        strays = {
            text: count
            for text, count in counts.items()
            if text not in read and not is_blank_number(text) and not math.isnan(parsed.get(text, 0))
        }
        if strays and column.kind and self._context.options.on_bad_line == "error":
            text = next(iter(strays))
            cause = (
                f"{shown(column.name)} holds numbers, and {shown(text)} is none. "
                "If it means unknown, set `missing`; otherwise set `kinds`."
            )
            self._context.reject("bad_value", cause, *self._locate(column.texts.index(text)))
        if strays:
            self._warn_of_unreadable(column, strays, "numbers or dates")
        return {text: (level,) for text, (level, _) in read.items()}, dict(read.values())

    def _warn_of_unreadable(self, column: Column, counts: dict[str, int], expected: str) -> None:
        count = sum(counts.values())
        detail = f"Cells of {shown(column.name)} that are not {expected}, and so were left blank: {count}."
        self._context.warn(
            "unreadable_values", f"{detail} The first: {shown(next(iter(counts)))}.", count, column.name
        )


def _as_column(texts: Iterable[str]) -> pa.ChunkedArray:
    return pa.chunked_array([list(texts)], pa.string())


def _spelled(value: float) -> str:
    return number_as_id(value) if abs(value) < 1e16 else repr(value)


def _text_cells(counts: dict[str, int], kind: Kind, mark: str | None, na_is_a_code: bool) -> Cells:
    blanks = blank_words(counts, na_is_a_code)
    texts = (text for text in counts if text not in blanks)
    if kind == "tags":
        mark = mark or kinds.usual_mark(counts)
        return {text: tuple(kinds.split_tags(clean_id(text), mark)) for text in texts}
    return {text: (clean_id(text),) for text in texts}
