"""Entries as CSV."""

from collections.abc import Iterable, Iterator
from itertools import chain

from app.matrices.readers.text.id_text import ESCAPE_MARK, looks_like_formula
from app.matrices.writers.batches import Batch, in_steps
from app.matrices.writers.csv_text import id_fields, value_fields


def entries_csv(row_ids: list[str], column_ids: list[str], batches: Iterable[Batch]) -> Iterator[bytes]:
    escaped = any(map(looks_like_formula, chain(row_ids, column_ids)))
    row_fields, column_fields = id_fields(row_ids, escaped), id_fields(column_ids, escaped)
    end = ",\n" if escaped else "\n"
    yield (f"row,column,value,{ESCAPE_MARK}\n" if escaped else "row,column,value\n").encode()
    for rows, columns, values in in_steps(batches, 1 << 14):
        fields = (row_fields[rows].tolist(), column_fields[columns].tolist(), value_fields(values).tolist())
        yield (end.join(map(",".join, zip(*fields, strict=True))) + end).encode()
