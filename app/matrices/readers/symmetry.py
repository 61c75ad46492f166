"""Telling whether a file is of a symmetric matrix, and leaving one line for each of its observations."""

import numpy as np

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.result import FileEntries
from core.entries import pair_keys


def settle_symmetry(entries: FileEntries, context: Context) -> None:
    """Set `symmetric` in the reading if it holds. The rows and the columns then share one list of ids."""
    asked, read_as = context.options.symmetric, context.read_as
    is_declared = read_as.pop("symmetric", False) or read_as.get("symmetry") == "symmetric"
    if entries.kind == "table":
        if asked:
            raise Refusal("conflicting_options", "A table cannot be symmetric. Set `layout=grid`.")
        return
    is_square = read_as.get("layout") == "grid" and set(entries.row_ids) == set(entries.column_ids)
    if asked is False or not (asked or is_declared or is_square):
        return
    codes = {text: k for k, text in enumerate(dict.fromkeys([*entries.row_ids, *entries.column_ids]))}
    rows, columns = (
        np.array([codes[text] for text in texts], np.int32)[own]
        for texts, own in ((entries.row_ids, entries.rows), (entries.column_ids, entries.columns))
    )
    has_both_halves = _equals_mirror(entries, rows, columns)
    if not (asked or is_declared or has_both_halves):
        return
    read_as["symmetric"] = entries.symmetric = True
    kept = rows <= columns if has_both_halves else slice(None)
    entries.row_ids = entries.column_ids = list(codes)
    entries.blank_rows = entries.blank_columns = list({*entries.blank_rows, *entries.blank_columns})
    entries.rows, entries.columns, entries.values = rows[kept], columns[kept], entries.values[kept]
    entries.times = None if entries.times is None else entries.times[kept]
    entries.actions = entries.actions and (entries.actions[0], entries.actions[1][kept])


def _equals_mirror(entries: FileEntries, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether there are lines off the diagonal, and each is there in both directions."""
    above, below = rows < columns, rows > columns
    if not 0 < above.sum() == below.sum():
        return False
    details = [entries.values, entries.times, entries.actions and entries.actions[1]]

    def ordered(half: np.ndarray, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        fields = [*(own[half] for own in details if own is not None), pair_keys(first[half], second[half])]
        order = np.lexsort(fields)
        return [field[order] for field in fields]

    return all(map(np.array_equal, ordered(above, rows, columns), ordered(below, columns, rows)))
