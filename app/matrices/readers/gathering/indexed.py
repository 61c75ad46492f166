"""Entries of formats whose ids are indices."""

import numpy as np
import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.result import Reading


def indexed_reading(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, context: Context) -> Reading:
    """Keep the finite values; NaN is unknown. Ids are in ascending order, as the matrix has them."""
    context.note("missing_values", int(np.isnan(values).sum()))
    known = np.isfinite(values)
    if not known.all():
        rows, columns, values = rows[known], columns[known], values[known]
    if context.options.value_field == "none":
        # A stored zero says that nothing happened.
        rows, columns = rows[values != 0], columns[values != 0]
        context.kind, values = "interactions", np.ones(len(rows), np.float32)
    (row_ids, row_codes), (column_ids, column_codes) = _coded(rows), _coded(columns)
    return Reading(row_ids, column_ids, row_codes, column_codes, values)


def _coded(indices: np.ndarray) -> tuple[list[str], np.ndarray]:
    # By hashing, since a matrix may claim a side of 10^12 and hold three entries.
    coded = pa.array(indices).dictionary_encode()
    distinct = coded.dictionary.to_numpy()
    order = np.argsort(distinct)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return list(map(str, distinct[order].tolist())), ranks[coded.indices.to_numpy()]
