"""Gathering entries from batches of row ids, column ids and values, whatever format they came in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context, Fault, Locate
from app.matrices.readers.detection.time_field import TimeField
from app.matrices.readers.gathering.id_codes import Growing, IdBatch, IdCodes, IntegerBatch
from app.matrices.readers.gathering.times import TimeCollector, bad_time
from app.matrices.readers.refusal import shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import COMMENT_MARKS, TOTAL, is_number
from app.matrices.readers.text.numbers import WHITESPACE, Numbers, describe_bad_value, flags, text_bytes


@dataclass(frozen=True)
class _Batch:
    cells: Sequence[pa.Array]
    rows: IdBatch | IntegerBatch
    columns: IdBatch | IntegerBatch
    values: np.ndarray
    has_values: bool
    first_cells: pa.Array | None
    locate: Locate

    def totals(self) -> np.ndarray:
        """Which lines are like `Total,,16`: such a word, and an id short."""
        sides = [ids for ids in (self.rows, self.columns) if isinstance(ids, IdBatch)]
        labels = [pa.DictionaryArray.from_arrays(ids.codes, ids.texts) for ids in sides]
        if self.first_cells is not None and not pa.types.is_primitive(self.first_cells.type):
            labels.append(self.first_cells)
        worded = np.any([per_record(cells, TOTAL) for cells in labels], axis=0)
        return worded & (self.rows.empty() | self.columns.empty())

    def fault(self, at: int) -> Fault:
        for ids in (self.rows, self.columns):
            if (unusable := ids.unusable()) is not None and unusable[at]:
                fault = ids.fault(at)
                if fault.code == "empty_id" and self.has_values and not self.rows.empty()[at]:
                    return replace(fault, cause=f"{fault.cause} If this is a grid, set `layout=grid`.")
                return fault
        if np.isinf(self.values[at]):
            return _bad_value(at, str(self.cells[2][at].as_py()))
        return bad_time(self.cells[-1], at)


def per_record(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells of a string or dictionary array match."""
    if pa.types.is_dictionary(cells.type):
        return per_record(cells.dictionary, pattern)[cells.indices.to_numpy()]
    return flags(pc.match_substring_regex(cells, pattern))


def starts_as_comment(cells: pa.Array) -> np.ndarray | None:
    if pa.types.is_primitive(cells.type):
        return None
    data = text_bytes(cells.dictionary if pa.types.is_dictionary(cells.type) else cells)
    if not any(mark.encode() in data for mark in COMMENT_MARKS):
        return None
    return per_record(cells, r"^\s*[#%]")


def _bad_value(position: int, text: str) -> Fault:
    advice = "" if is_number(text.strip()) else " If the file has no values, set `value_field=none`."
    return Fault(position, "bad_value", describe_bad_value(text) + advice)


class TripleCollector:
    def __init__(
        self, context: Context, escaped: bool = False, expected: int = 0, time: TimeField | None = None
    ) -> None:
        self.numbers = Numbers(context)
        self._context = context
        self._rows, self._columns = (IdCodes(side, context, escaped, expected) for side in ("row", "column"))
        self._values = Growing(np.float32, expected)
        self._times = TimeCollector(time, context, expected) if time else None

    def __len__(self) -> int:
        return len(self._values)

    def add(
        self,
        cells: Sequence[pa.Array],
        locate: Locate,
        first_cells: pa.Array | None = None,
        misshapen: Sequence[Fault] = (),
        ordered: bool = True,
    ) -> None:
        """Take a batch's rows and columns, its values unless each line counts as 1, and its times if any.

        `first_cells` is the first field, in formats that have comments. `misshapen` names the records
        of the wrong width, whose cells are given as empty.
        """
        rows, columns = self._rows.clean(cells[0]), self._columns.clean(cells[1])
        has_values = len(cells) - bool(self._times) == 3
        values = self.numbers.parse(cells[2]) if has_values else np.ones(len(cells[0]), np.float32)
        times = self._times.parse(cells[-1]) if self._times else None
        bad_times = self._times.refused(times) if self._times and times else None
        batch = _Batch(cells, rows, columns, values, has_values, first_cells, locate)
        if (keep := self._sift(batch, bad_times, misshapen)) is not None:
            values = values[keep]
        self._context.check_entries(len(self._values) + len(values))
        self._rows.add(rows, keep, ordered)
        self._columns.add(columns, keep, ordered)
        self._values.extend(values)
        if self._times and times:
            self._times.add(times, cells[-1], keep)

    def _sift(
        self, batch: _Batch, bad_times: np.ndarray | None, misshapen: Sequence[Fault]
    ) -> np.ndarray | None:
        """Which records are entries, or None if all are. The others are counted, or refuse the file."""
        faulty = [
            each for each in (batch.rows.unusable(), batch.columns.unusable(), bad_times) if each is not None
        ]
        marked = None if batch.first_cells is None else starts_as_comment(batch.first_cells)
        if not faulty and marked is None and np.isfinite(batch.values).all():
            return None
        bad, unknown = np.any([np.isinf(batch.values), *faulty], axis=0), np.isnan(batch.values)
        keep = ~(bad | unknown)
        blank = (unknown | (not batch.has_values)) & batch.rows.empty() & batch.columns.empty()
        if marked is not None:
            if not batch.has_values:
                # No value tells a pair from a comment, so the space does: `#tag` is an id.
                keep &= ~per_record(batch.first_cells, r"^\s*[#%]+(\s|$)")
            blank |= self._comments(marked, keep, batch.first_cells)
        bad &= ~blank
        if bad.any() and (totals := bad & batch.totals()).any():
            self._context.note("total_lines", int(totals.sum()), shown(batch.locate(int(totals.argmax()))[1]))
            bad, blank = bad & ~totals, blank | totals
        bad[[fault.position for fault in misshapen]] = True
        if bad.any():
            at = int(bad.argmax())
            fault = next((each for each in misshapen if each.position == at), None) or batch.fault(at)
            self._context.reject(fault, batch.locate, int(bad.sum()))
        self._context.note("missing_values", int((unknown & ~blank & ~bad).sum()))
        return keep

    def _comments(self, marked: np.ndarray, entries: np.ndarray, first_cells: pa.Array) -> np.ndarray:
        comments = marked & ~entries
        for code, which in (("comment_lines", comments), ("comment_like_entries", marked & entries)):
            if which.any():
                first = first_cells[int(which.argmax())].as_py().strip(WHITESPACE)
                self._context.note(code, int(which.sum()), shown(first))
        return comments

    def finish(self) -> Reading:
        self.numbers.settle()
        (row_ids, rows), (column_ids, columns) = self._rows.finish(), self._columns.finish()
        times = self._times.finish() if self._times else None
        return Reading(row_ids, column_ids, rows, columns, self._values.array, times=times)
