"""A side's attributes as CSV, Parquet or JSON lines. It runs in a child process."""

import json
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from app.matrices.attributes.kinds import kind_of
from app.matrices.attributes.store import StoredAttributes
from app.matrices.readers.tables.text_table import LIST_MARK
from app.matrices.readers.text.cells import is_number
from app.matrices.writers.csv_text import csv_lines, without_exponent
from app.settings import Settings
from app.storage.database import Database
from core.attributes import Field


def write_attributes(
    database: Database, settings: Settings, stored: StoredAttributes, format: str, path: Path
) -> None:
    attributes = stored.load(database)
    ids = attributes.ids.texts()
    # Shorter ids come first, so that whole numbers are in their order.
    order = sorted(range(len(ids)), key=lambda line: (len(ids[line]), ids[line]))
    id_name = "id"
    while any(field.name == id_name for field in attributes.fields):
        id_name = f"_{id_name}"
    columns: dict[str, list[Any]] = {id_name: [ids[line] for line in order]}
    for field in attributes.fields:
        texts = _cells(field, as_text=True)
        cells = texts if format == "csv" else _cells(field, as_text=False)
        is_evident = field.kind == "tags" and format != "csv" and any(texts)
        is_evident = is_evident or kind_of(field.name, Counter(filter(None, texts))) == field.kind
        # A kind that the values would not show goes in the header, as the reader takes it.
        columns[field.name if is_evident else f"{field.name}:{field.kind}"] = [cells[line] for line in order]
    if format == "parquet":
        parquet.write_table(pa.table(columns), path, compression="zstd")
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        if format == "csv":
            file.writelines(csv_lines([[name, *cells] for name, cells in columns.items()]))
        else:
            records = (
                dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)
            )
            file.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def _cells(field: Field, as_text: bool) -> list[Any]:
    levels: list[Any] = field.levels.texts()
    if field.kind == "number" and not as_text and all(map(is_number, levels)):
        are_whole = (field.numbers % 1 == 0).all() and (abs(field.numbers) < 2**53).all()
        levels = (field.numbers.astype(int) if are_whole else field.numbers).tolist()
    elif field.kind == "number":
        levels = [without_exponent(level) if is_number(level) else level for level in levels]
    values = [levels[code] for code in field.codes.tolist()]
    cells = [values[start:end] for start, end in pairwise(field.starts.tolist())]
    if as_text:
        return list(map(LIST_MARK.join, cells))
    return cells if field.kind == "tags" else [cell[0] if cell else None for cell in cells]
