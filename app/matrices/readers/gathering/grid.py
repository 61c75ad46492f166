"""Gathering entries from the rows of a grid, whatever format they came in."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from app.matrices.readers.context import Context, Fault, Locate
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.layout import GridLayout
from app.matrices.readers.gathering.count_field import find_count_field
from app.matrices.readers.gathering.id_codes import Growing, IdCodes
from app.matrices.readers.refusal import at_line, listed
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import TOTAL
from app.matrices.readers.text.id_text import unescape_id
from app.matrices.readers.text.numbers import Numbers, describe_bad_value


class GridCollector:
    def __init__(self, head: Head, grid: GridLayout, context: Context) -> None:
        self.numbers = Numbers(context)
        self._head, self._grid, self._context = head, grid, context
        self._ids = IdCodes("row", context, head.escaped)
        self._lengths, self._columns, self._values = Growing(np.int32), Growing(np.int32), Growing(np.float32)

    def add(
        self, ids: pa.Array | None, values: np.ndarray, cell: Callable[[int, int], str], locate: Locate
    ) -> None:
        """Take rows of values from `self.numbers`. `cell` gives the text of one, for a message."""
        known = np.isfinite(values)
        bad = np.isinf(values).any(axis=1)
        keep = np.ones(len(values), bool)
        batch = None if ids is None else self._ids.clean(ids)
        bad_ids = None if batch is None else batch.unusable()
        if bad_ids is not None:
            keep = ~bad_ids
            bad |= bad_ids & known.any(axis=1)
        if bad.any():
            at = int(bad.argmax())
            if batch is not None and not keep[at]:
                fault = batch.fault(at)
            else:
                column = int(np.isinf(values[at]).argmax())
                field = self._grid.value_fields[column]
                label = self._head.names[field] if self._head.names else field
                cause = f"in field {label!r}, {describe_bad_value(cell(at, column))}"
                fault = Fault(
                    at, "bad_value", f"{cause} To leave the field out, set `ignore_fields={field}`."
                )
            self._context.reject(fault, locate, int(bad.sum()))
            known[bad] = False
        if batch is not None:
            # A skipped line leaves no row, unless rows are told by position.
            keep &= ~bad
            self._ids.add(batch, keep)
        self._lengths.extend(known.sum(axis=1)[keep])
        self._columns.extend(np.nonzero(known)[1])
        self._values.extend(values[known])
        self._context.check_entries(len(self._values))
        self._context.check_entries(len(self._lengths), "rows")

    def finish(self) -> Reading:
        self.numbers.settle()
        lengths, columns = self._lengths.array, self._columns.array
        if not len(columns):
            raise self._context.nothing_read()
        if self._grid.id_field is None:
            row_ids, row_codes = (
                list(map(str, range(len(self._lengths)))),
                np.arange(len(self._lengths), dtype=np.int32),
            )
        else:
            row_ids, row_codes = self._ids.finish()
        column_ids, column_codes = self._column_ids(
            np.bincount(columns, minlength=len(self._grid.value_fields))
        )
        for side, ids, codes in (("row", row_ids, row_codes), ("column", column_ids, column_codes)):
            repeated = [ids[code] for code in np.flatnonzero(np.bincount(codes[codes >= 0]) > 1)]
            if repeated:
                detail = f"Some {side} ids are given more than once, and were merged: {listed(repeated, 5)}."
                self._context.warn("repeated_ids", detail, len(repeated))
            if len(ids) > 1 and re.match(TOTAL, ids[-1]):
                detail = (
                    f"The last {side}, {ids[-1]!r}, was read as data. If it sums up the others, remove it."
                )
                self._context.warn("possible_total", detail)
        self._warn_of_count_field()
        rows, columns = np.repeat(row_codes, lengths), column_codes[columns]
        corner = None
        if self._head.names and self._grid.id_field is not None:
            corner = self._head.names[self._grid.id_field]
            corner = unescape_id(corner) if self._head.escaped else corner
        return Reading(
            row_ids,
            column_ids,
            rows,
            columns,
            self._values.array,
            corner=corner,
            blank_rows=_unused(row_ids, rows),
            blank_columns=_unused(column_ids, columns),
        )

    def _warn_of_count_field(self) -> None:
        fields = self._grid.value_fields
        found = find_count_field(self._lengths.array, self._columns.array, self._values.array, len(fields))
        if found is not None:
            label = (self._head.names and self._head.names[fields[found]]) or fields[found]
            detail = (
                f"The field {label!r} counts the entries of its line, and was read as values. To leave it "
                f"out, upload again with `ignore_fields={label}`."
            )
            self._context.warn("count_field", detail)

    def _column_ids(self, counts: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The ids, and each field's code: -1 for one with neither a name nor a value."""
        names = self._head.names
        if names is None:
            # Blank fields at the right are trailing delimiters.
            width = int(np.flatnonzero(counts)[-1]) + 1
            return list(map(str, range(width))), np.arange(width, dtype=np.int32)
        ids = IdCodes("column", self._context, self._head.escaped)
        batch = ids.clean(pa.array([names[at] for at in self._grid.value_fields], pa.string()))
        unusable = batch.unusable()
        keep = np.ones(len(counts), bool) if unusable is None else ~unusable
        for at in np.flatnonzero(~keep & (counts > 0))[:1]:
            fault = batch.fault(int(at))
            field = self._grid.value_fields[at]
            cause = f"in field {field}, {fault.cause} Name it, or set `ignore_fields={field}`."
            raise at_line(fault.code, cause, self._head.line)
        ids.add(batch, keep)
        codes = np.full(len(counts), -1, np.int32)
        column_ids, codes[keep] = ids.finish()
        return column_ids, codes


def _unused(ids: list[str], codes: np.ndarray) -> list[str]:
    used = np.zeros(len(ids), bool)
    used[codes] = True
    return [ids[code] for code in np.flatnonzero(~used)]
