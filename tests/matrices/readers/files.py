"""Reading files that a test makes."""

import io
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.read import read_file
from app.matrices.readers.refusal import Refusal

LIMITS = ReadLimits(unpacked_bytes=64 << 20, line_bytes=16 << 20, id_bytes=256, entries=10_000_000)


def read(content, limits=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(path, ReadOptions(**options), replace(LIMITS, **(limits or {})))


def refused(content, limits=None, **options):
    with pytest.raises(Refusal) as caught:
        read(content, limits, **options)
    return caught.value


def entries(reading):
    """In the file's order, with each value as the shortest decimal that gives its float32."""
    triples = zip(reading.rows, reading.columns, reading.values, strict=True)
    return [(reading.row_ids[row], reading.column_ids[column], float(str(v))) for row, column, v in triples]


def warned(reading):
    return {warning["code"]: warning for warning in reading.warnings}


def as_xlsx(rows=None, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, cells in (sheets or {"Sheet1": rows}).items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_parquet(columns):
    parquet.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def as_zip(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()
