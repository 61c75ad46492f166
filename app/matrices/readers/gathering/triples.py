"""Gathering entries from batches of row ids, column ids and values, whatever format they came in."""

from collections.abc import Sequence
from dataclasses import replace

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

Batch = IdBatch | IntegerBatch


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
        bad_rows, bad_columns = rows.unusable(), columns.unusable()
        times = self._times.parse(cells[-1]) if self._times else None
        bad_times = self._times.refused(times) if self._times and times else None
        marked = None if first_cells is None else starts_as_comment(first_cells)
        keep: np.ndarray | None = None
        finite = np.isfinite(values)
        if not finite.all() or any(each is not None for each in (bad_rows, bad_columns, bad_times, marked)):
            bad, unknown = np.isinf(values), np.isnan(values)
            for bad_cells in (bad_rows, bad_columns, bad_times):
                if bad_cells is not None:
                    bad |= bad_cells
            keep = finite & ~bad
            blank = (unknown | (not has_values)) & rows.empty() & columns.empty()
            if marked is not None:
                if not has_values:
                    # No value tells a pair from a comment, so the space does: `#tag` is an id.
                    keep &= ~per_record(first_cells, r"^\s*[#%]+(\s|$)")
                blank |= self._comments(marked, keep, first_cells)
            bad &= ~blank
            if bad.any():
                totals = self._totals(bad, rows, columns, first_cells, locate)
                bad, blank = bad & ~totals, blank | totals
            bad[[fault.position for fault in misshapen]] = True
            if bad.any():
                at = int(bad.argmax())
                fault = next((each for each in misshapen if each.position == at), None)
                for ids, bad_ids in ((rows, bad_rows), (columns, bad_columns)):
                    fault = fault or (ids.fault(at) if bad_ids is not None and bad_ids[at] else None)
                if fault is None:
                    is_value = np.isinf(values[at])
                    fault = _bad_value(at, str(cells[2][at].as_py())) if is_value else bad_time(cells[-1], at)
                if fault.code == "empty_id" and has_values and not rows.empty()[at]:
                    fault = replace(fault, cause=f"{fault.cause} If this is a grid, set `layout=grid`.")
                self._context.reject(fault, locate, int(bad.sum()))
            self._context.note("missing_values", int((unknown & ~blank & ~bad).sum()))
            values = values[keep]
        self._context.check_entries(len(self._values) + len(values))
        self._rows.add(rows, keep, ordered)
        self._columns.add(columns, keep, ordered)
        self._values.extend(values)
        if self._times and times:
            self._times.add(times, cells[-1], keep)

    def _totals(
        self, bad: np.ndarray, rows: Batch, columns: Batch, first_cells: pa.Array | None, locate: Locate
    ) -> np.ndarray:
        """The lines like `Total,,16`, which lack an id."""
        labels = [
            pa.DictionaryArray.from_arrays(ids.codes, ids.texts)
            for ids in (rows, columns)
            if isinstance(ids, IdBatch)
        ]
        if first_cells is not None and not pa.types.is_primitive(first_cells.type):
            labels.append(first_cells)
        totals = np.zeros(len(bad), bool)
        for cells in labels:
            totals |= per_record(cells, TOTAL)
        totals &= bad & (rows.empty() | columns.empty())
        if totals.any():
            self._context.note("total_lines", int(totals.sum()), shown(locate(int(totals.argmax()))[1]))
        return totals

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
