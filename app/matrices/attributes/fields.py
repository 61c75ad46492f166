"""From a column of text to a field of one kind."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from app.matrices.attributes import kinds
from app.matrices.readers.context import Context, Fault, Locate
from app.matrices.readers.gathering.id_codes import number_as_id
from app.matrices.readers.refusal import NOT_A_CELL, shown
from app.matrices.readers.tables.words import bare_numbers, blank_words, is_blank_number
from app.matrices.readers.text.dates import in_years, parse_dates
from app.matrices.readers.text.id_text import clean_id
from app.matrices.readers.text.numbers import Numbers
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

    def __init__(self, context: Context, locate: Locate) -> None:
        self._context, self._locate = context, locate
        self._missing = {text.strip().lower() for text in context.options.missing}
        self.numbers = Numbers(context)

    def make(self, column: Column) -> Field:
        every = Counter(column.texts)
        counts = {text: count for text, count in every.items() if text and text.lower() not in self._missing}
        if unusable := [text for text in counts if NOT_A_CELL in text]:
            self._warn_of_unreadable(column, {text: counts.pop(text) for text in unusable}, "text")
        kind = column.kind or kinds.kind_of(column.name, counts, column.mark, column.is_text)
        if kind == "number":
            cells, numbers = self._number_cells(column, counts)
        else:
            cells, numbers = _text_cells(counts, kind, column.mark), None
            if not (column.kind or column.is_text) and (odd := kinds.odd_one_out(column.name, counts)):
                detail = (
                    f"Most of {shown(column.name)} is numbers, but it was read as text for cells such as "
                    f"{shown(odd)}. If they mean unknown, set `missing`."
                )
                self._context.warn("numbers_read_as_text", detail)
        distinct = Field.of(column.name, kind, [cells.get(text, ()) for text in every], numbers)
        places = {text: place for place, text in enumerate(every)}
        return distinct.take(np.fromiter(map(places.__getitem__, column.texts), np.int64))

    def _number_cells(self, column: Column, counts: dict[str, int]) -> tuple[Cells, dict[str, float]]:
        """Numbers and dates get one spelling, so that the same table is stored alike from any file."""
        bare = bare_numbers(counts)
        parsed = dict(zip(bare, self.numbers.parse_exactly(list(bare.values())).tolist(), strict=True))
        dates, doubtful = parse_dates(text for text in counts if text not in parsed)
        if doubtful:
            detail = (
                f"In {shown(column.name)}, dates such as {shown(doubtful)} were read with the month first."
            )
            self._context.warn("date_order_guessed", f"{detail} If that is wrong, write them as 2024-01-31.")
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
            self._context.reject(Fault(column.texts.index(text), "bad_value", cause), self._locate)
        if strays:
            self._warn_of_unreadable(column, strays, "numbers or dates")
        return {text: (level,) for text, (level, _) in read.items()}, dict(read.values())

    def _warn_of_unreadable(self, column: Column, counts: dict[str, int], expected: str) -> None:
        count = sum(counts.values())
        detail = f"Cells of {shown(column.name)} that are not {expected}, and so were left blank: {count}."
        self._context.warn("unreadable_values", f"{detail} The first: {shown(next(iter(counts)))}.", count)


def _spelled(value: float) -> str:
    return number_as_id(value) if abs(value) < 1e16 else repr(value)


def _text_cells(counts: dict[str, int], kind: Kind, mark: str | None) -> Cells:
    blanks = blank_words(counts)
    texts = (text for text in counts if text not in blanks)
    if kind == "tags":
        mark = mark or kinds.usual_mark(counts)
        return {text: tuple(kinds.split_tags(clean_id(text), mark)) for text in texts}
    return {text: (clean_id(text),) for text in texts}
