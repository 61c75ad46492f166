"""A table's field of text as numbers, or as the levels of a category."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import NOT_A_CELL, shown
from app.matrices.readers.tables.text_table import text_column
from app.matrices.readers.tables.words import bare_numbers, blank_words, is_code
from app.matrices.readers.text.cells import MISSING
from app.matrices.readers.text.dates import is_any_date
from app.matrices.readers.text.id_text import clean_id
from app.matrices.readers.text.numbers import Numbers, flags

MOST_LEVELS, LINES_A_LEVEL = 100, 5
# A field is of numbers although this share of its cells is not.
STRAYS = 0.05
_SAMPLE = 400


@dataclass(frozen=True)
class NumberCells:
    # NaN for a blank, and infinity for a cell that is neither blank nor a number.
    values: np.ndarray
    # What stands before and after each number, as in `$4.99` and `90 min`.
    unit: tuple[str, str]


@dataclass(frozen=True)
class LevelCells:
    levels: list[str]
    # −1 for a blank.
    codes: np.ndarray


class CellReader:
    """Reads the fields of one file, which has one decimal mark."""

    def __init__(self, context: Context) -> None:
        self._context, self.numbers = context, Numbers(context)
        self._markers = {text.strip().lower() for text in context.options.missing} | {""}
        self._blanks = text_column([*MISSING, *self._markers])

    def read(self, name: str, texts: pa.Array) -> NumberCells | LevelCells | None:
        """As what the texts show the field to be. None for dates, and for text that lines do not share."""
        written = texts.filter(pc.invert(pc.is_in(pc.utf8_lower(texts), self._blanks)))
        sample = Counter(written.take(np.arange(0, len(written), len(written) // _SAMPLE + 1)).to_pylist())
        if not sample or any(NOT_A_CELL in text for text in sample if len(sample) < 3):
            return None
        numbers = 0 if any(map(is_code, sample)) else sum(sample[text] for text in bare_numbers(sample))
        if numbers >= (1 - STRAYS) * sample.total():
            return self.as_numbers(name, texts)
        if 2 * sum(count for text, count in sample.items() if is_any_date(text)) > sample.total():
            return None
        if pc.count_distinct(written).as_py() <= 2 * MOST_LEVELS:
            cells = self.as_levels(texts)
            if 0 < len(cells.levels) <= min(MOST_LEVELS, np.count_nonzero(cells.codes >= 0) / LINES_A_LEVEL):
                return cells
        return self.as_numbers(name, texts) if 2 * numbers > sample.total() else None

    def as_numbers(self, name: str, texts: pa.Array) -> NumberCells:
        values, unit = self.numbers.parse(texts), ("", "")
        if (failed := np.isinf(values)).any():
            others = texts.filter(failed).dictionary_encode()
            bare = bare_numbers(distinct := others.dictionary.to_pylist())
            numbers = self.numbers.parse(text_column([bare.get(text, "inf") for text in distinct]))
            values[failed] = numbers[others.indices.to_numpy()]
            if bare and 2 * failed.sum() > np.count_nonzero(~np.isnan(values)):
                text, number = next(iter(bare.items()))
                unit = text.partition(number)[::2] if number in text else unit
        if (failed := np.isinf(values)).any():
            first = shown(texts[int(failed.argmax())].as_py())
            self._context.warn(
                "unreadable_values",
                f"Cells of {shown(name)} that are not numbers, and so were not used: {failed.sum()}. "
                f"The first: {first}. If they mean unknown, set `missing`.",
                int(failed.sum()),
            )
        return NumberCells(values, unit)

    def spelled(self, texts: pa.Array) -> pa.Array:
        """Each number in full, with a point and no unit; null for any other cell."""
        coded = texts.dictionary_encode()
        bare = bare_numbers(distinct := coded.dictionary.to_pylist())
        numbers = self.numbers.parse_exactly([bare.get(text, "") for text in distinct]).tolist()
        plain = [np.format_float_positional(n, trim="-") if math.isfinite(n) else None for n in numbers]
        return pa.array(plain, pa.string()).take(coded.indices)

    def as_levels(self, texts: pa.Array) -> LevelCells:
        coded = texts.dictionary_encode()
        distinct = [clean_id(text) for text in coded.dictionary.to_pylist()]
        blanks = blank_words(distinct) | {text for text in distinct if text.lower() in self._markers}
        levels = {
            text: code for code, text in enumerate(dict.fromkeys(t for t in distinct if t not in blanks))
        }
        codes = np.array([levels.get(text, -1) for text in distinct], np.int32)
        return LevelCells(list(levels), codes[coded.indices.to_numpy()])

    def count_blanks(self, texts: pa.Array) -> int:
        return int(flags(pc.is_in(pc.utf8_lower(texts), self._blanks)).sum())
