"""The one form that every format takes: records to judge a file by, and then a table of its cells."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from app.matrices.readers.cells import is_number, is_text, used_width
from app.matrices.readers.context import Context
from app.matrices.readers.names import names_total

SAMPLE_RECORDS, SAMPLE_CELLS = 1000, 50_000
# So many cells of a table take as much memory as one stored entry.
CELLS_TO_AN_ENTRY = 4
BATCH_CELLS = 1 << 18
LISTS_ADVICE = "For lists of column ids, set `layout=lists`, or `layout=baskets` if no row id leads them."
TEXT_ROWS = pa.list_(pa.string())

Column: TypeAlias = pa.ChunkedArray


class Record(NamedTuple):
    # The line on which it starts, the row of its sheet, or else its number from 1.
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Head:
    """Where a table starts, and what its fields are called. A field with no name has an empty one."""

    names: list[str]
    # The first records below the header, trimmed and of the width of `names`.
    sample: list[list[str]]
    has_header: bool
    # The lines of the header and of the first record.
    line: int | None = None
    start: int = 0
    # How many cells most records have, and whether their writer leaves off the last ones that are empty.
    length: int = 0
    drops_blanks: bool = False


@dataclass(frozen=True)
class Reading:
    """What a table's fields mean. The format's own details, and the markers, are in `read_as`."""

    layout: Literal["triples", "pairs", "grid", "table"]
    # The position of each field that has a role: row, column, value, time, clock, action or id.
    roles: Mapping[str, int] = field(default_factory=dict)
    # The other fields to load: a grid's values, or all of a table's.
    others: Sequence[int] = ()

    @property
    def fields(self) -> list[int]:
        return sorted({*self.roles.values(), *self.others})


@dataclass
class Table:
    """Some fields of every record. A column is text, or keeps the type that its format gave it."""

    columns: dict[int, Column]
    # The records' lines, in runs.
    runs: list[Sequence[int]]
    delimiter: str = ", "

    @cached_property
    def lines(self) -> np.ndarray:
        runs = (np.arange(run.start, run.stop) if isinstance(run, range) else run for run in self.runs)
        return np.concatenate([[], *runs]).astype(np.int64)

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    def cell(self, at: int, record: int) -> str:
        """A cell as a message would quote it."""
        try:
            return self.columns[at][record].cast(pa.string()).as_py() or ""
        except pa.ArrowException:
            return str(self.columns[at].type)

    def locate(self, record: int) -> tuple[int, str]:
        cells = (self.cell(at, record) for at in list(self.columns)[:20])
        return int(self.lines[record]), self.delimiter.join(cells)


class Formula(NamedTuple):
    """A cell of a sheet that holds no value of its own."""

    # The fields of its own line that it reads, whether it reads nothing else, and whether it sums up lines.
    inputs: Sequence[int] = ()
    is_local: bool = True
    is_total: bool = False


class Source:
    """A file's records, and the table of those below its header. A format gives at least `records`."""

    # The fields' names, if the format has a place for them.
    names: list[str] | None = None
    delimiter = ", "
    # Whether people write the format, so that it may have titles, comments and notes.
    is_handwritten = True
    # Whether the format itself says that the first field labels the records.
    has_index = False

    def __init__(self, context: Context) -> None:
        self.context = context
        # Those of `cells.MARKS` that the file has, and the positions of the fields that hold lists.
        self.marks, self.lists = set[str](), set[int]()

    def records(self) -> Iterator[Record]:
        raise NotImplementedError

    def formulas(self, head: Head) -> dict[tuple[int, int], Formula]:
        """By line and field. Cells that a merged one hides count too."""
        return {}

    @cached_property
    def sample(self) -> list[Record]:
        """The first records, trimmed. Enough of them are neither blank nor comments."""
        sample, filled, size = [], 0, 0
        for line, cells in self.records():
            sample.append(Record(line, cells := list(map(str.strip, cells))))
            filled, size = filled + (any(cells) and not self.is_marked(cells)), size + len(cells) + 1
            if filled >= SAMPLE_RECORDS or (size > SAMPLE_CELLS and filled >= 12) or size > 40 * SAMPLE_CELLS:
                break
        return sample

    @cached_property
    def is_ragged(self) -> bool:
        return len({len(cells) for _, cells in self.sample if any(cells)}) > 3

    def is_marked(self, cells: list[str]) -> bool:
        return self.is_handwritten and bool(cells) and cells[0].lstrip().startswith(("#", "%"))

    def is_comment(self, cells: list[str], width: int) -> bool:
        """An id may start with `#` or `%` too, so a line that does is a comment only if it is no record."""
        if not self.is_marked(cells):
            return False
        # A comment that spans lines has a stray quote, which has swallowed records.
        if not 1 < used_width(cells) <= width <= len(cells):
            return not any("\n" in cell for cell in cells)
        is_spaced = not cells[0].strip().lstrip("#%")[:1].strip()
        return is_spaced and (self.delimiter == " " or not any(is_number(own.strip()) for own in cells[1:]))

    def load(self, head: Head, reading: Reading) -> Table:
        return self.table_of(self.gather(self.records(), head, reading), reading)

    def table_of(self, parts: Iterable[tuple[Sequence[int], list[pa.Array]]], reading: Reading) -> Table:
        """Join batches, each of which has its lines and an array for each of the reading's fields."""
        fields, runs, batches, count = reading.fields, [], [], 0
        for lines, arrays in parts:
            self.context.check_size(count := count + len(lines), "records")
            self.context.check_size(count * len(fields), "cells", CELLS_TO_AN_ENTRY)
            runs.append(lines)
            batches.append(arrays)
        columns = {at: _joined([arrays[k] for arrays in batches]) for k, at in enumerate(fields)}
        return Table(columns, runs, self.delimiter)

    def gather(
        self, records: Iterable[Record], head: Head, reading: Reading
    ) -> Iterator[tuple[list[int], list[pa.Array]]]:
        """Batch the records below the header, less comments and empty lines. Misshapen ones are bad."""
        width, lines, rows = len(head.names), [], []
        least = self.fewest_cells(head, reading)
        for line, cells in records:
            is_plain = len(cells) == width and not self.is_marked(cells)
            if line >= head.start and (is_plain or self._fits(line, cells, width, least)):
                lines.append(line)
                rows.append(cells if is_plain else (cells + [""] * width)[:width])
                if len(rows) * width >= BATCH_CELLS and len(rows) >= 64:
                    yield lines, by_field(pa.array(rows, TEXT_ROWS), reading.fields)
                    lines, rows = [], []
        if rows:
            yield lines, by_field(pa.array(rows, TEXT_ROWS), reading.fields)

    def fewest_cells(self, head: Head, reading: Reading) -> int:
        if head.drops_blanks:
            return 1 if reading.others else max(reading.fields) + 1
        return max(map(used_width, [head.names, *head.sample]))

    def _fits(self, line: int, cells: list[str], width: int, least: int) -> bool:
        used = used_width(cells)
        if self.is_comment(cells, width):
            self.context.skip("comment")
        elif not used:
            return len(cells) >= max(least, 2)
        # A single phrase may be a note, which only the whole table can show.
        elif used <= width and (len(cells) >= least or (used == 1 and is_text(cells[0].strip()))):
            return True
        elif used < width and self.is_handwritten and names_total(cells[0]):
            self.context.skip("total")
        else:
            cause = f"expected {width} fields and found {used if used > width else len(cells)}."
            cause += " Quote a field that holds the delimiter." * (used > width)
            # One field more or fewer is far more often a slip.
            if abs(used - width) > 1 or self.is_ragged:
                cause += f" {LISTS_ADVICE}"
            code = "long_line" if used > width else "short_line"
            self.context.reject(code, cause, line, self.delimiter.join(cells))
        return False


def by_field(rows: pa.Array, fields: list[int]) -> list[pa.Array]:
    """Some fields of rows that are all of one length."""
    cells = rows.flatten().fill_null("")
    turned = cells.take(
        (np.array(fields)[:, None] + np.arange(0, len(cells), len(cells) // len(rows))).ravel()
    )
    return [turned.slice(k * len(rows), len(rows)) for k in range(len(fields))]


def _joined(arrays: list[pa.Array]) -> Column:
    """Batches that were parsed in different ways are all made text."""
    if len({array.type for array in arrays}) != 1:
        return pa.chunked_array([array.cast(pa.string()) for array in arrays], pa.string())
    return pa.chunked_array(arrays)
