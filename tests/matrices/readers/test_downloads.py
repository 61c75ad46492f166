import csv
import io
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import openpyxl
import pytest
import scipy.io

from app.matrices.downloads import entries_mtx, entries_table, grid_table
from app.matrices.readers.refusal import Refusal
from app.matrices.table_writer import write_table
from tests.matrices.readers.files import entries, read

PLAIN = [
    "007",
    "7",
    "196.0",
    "NA",
    "null",
    "é🎬",
    "a,b",
    "a;b;1;2",
    'a, "b"',
    '"',
    "a\nb",
    "a\r\nb",
    "#",
    "# x",
    "%1",
]
PLAIN += ["'a", "'=a", "\ufeffa", "a\tb", "a::b", "user", "9007199254740993", "a\x1fb", "<r>a</r>"]
FORMULAS = ["=1+1", "+1", "-5", "@SUM(A1)", "''=b"]


def writer(make_table, format):
    def write(*arguments):
        with TemporaryDirectory() as folder:
            write_table(make_table(*arguments), format, Path(folder, "table"))
            return [Path(folder, "table").read_bytes()]

    return write


entries_csv, entries_parquet = writer(entries_table, "csv"), writer(entries_table, "parquet")
table_csv, table_xlsx = writer(grid_table, "csv"), writer(grid_table, "xlsx")


def awkward_values(count):
    values = np.random.default_rng(0).integers(0, 0x7F7FFFFF, count, np.uint32).view(np.float32)
    values[:5] = [0, 1.234, -0.1, 7.038531e-26, 3.4028235e38]
    return values


def download(write, row_ids, column_ids, *more):
    rows, columns = np.divmod(np.arange(len(row_ids) * len(column_ids)), len(column_ids))
    values = awkward_values(len(rows))
    batches = [(rows[part], columns[part], values[part]) for part in (slice(3), slice(0), slice(3, None))]
    right = [
        (row_ids[r], column_ids[c], float(str(v))) for r, c, v in zip(rows, columns, values, strict=True)
    ]
    return b"".join(write(row_ids, column_ids, batches, *more)), right


@pytest.mark.parametrize("write", [entries_csv, entries_parquet])
@pytest.mark.parametrize("ids", [PLAIN, PLAIN + FORMULAS])
def test_a_download_uploads_again_to_the_same_entries_whatever_the_ids(write, ids):
    content, right = download(write, ids, ids)
    assert entries(read(content)) == right


@pytest.mark.parametrize("text", PLAIN + FORMULAS)
def test_no_id_can_mislead_the_sniffing_of_our_own_csv(text):
    content, right = download(entries_csv, [text], [f"{text}{n}{text}" for n in range(5)])
    assert entries(read(content)) == right


def test_in_csv_no_id_starts_like_a_formula():
    content, _ = download(entries_csv, FORMULAS, FORMULAS)
    cells = [cell for row in csv.reader(io.StringIO(content.decode())) for cell in row[:2]]
    assert "'=1+1" in cells and not any(cell.startswith(tuple("=+-@")) for cell in cells)


def test_only_a_file_marked_as_ours_is_unescaped():
    assert read("row,column,value\n'=a,x,1\n").row_ids == ["'=a"]
    assert read("row,column,value,a2bas:escaped\n'=a,x,1,\n").row_ids == ["=a"]
    assert download(entries_csv, ["a"], list("vwxyz"))[0].startswith(b"row,column,value\na,v,0\na,w,1.234\n")


def test_matrix_market_keeps_integer_ids_and_lists_others_in_comments():
    content, right = download(entries_mtx, ["9", "2"], ["1", "5", "3"], 6)
    assert entries(read(content)) == right and scipy.io.mmread(io.BytesIO(content)).shape == (9, 5)
    content, _ = download(entries_mtx, ["a\nb", "0"], ["1", "5", "3"], 6)
    assert b'% row 1 "a\\nb"\n' in content and read(content).row_ids == ["1", "2"]


@pytest.mark.parametrize("write", [table_csv, table_xlsx])
@pytest.mark.parametrize("ids", [["ann", "Zoë", "007", "a,b", "<r>a</r>"], FORMULAS])
def test_a_completed_table_uploads_again_as_the_same_grid(write, ids):
    values = np.arange(25, dtype=np.float32).reshape(5, 5) / 7
    reading = read(b"".join(write("Gast", ids, ids, [values[:2], values[2:]])))
    assert (reading.corner, reading.row_ids, reading.column_ids) == ("Gast", ids, ids)
    assert reading.values.tolist() == values.ravel().tolist()


def test_in_xlsx_an_id_is_text_and_a_value_is_as_it_was_typed():
    content = b"".join(table_xlsx(None, ["=1+1"], ["007"], [np.array([[4.1]], np.float32)]))
    sheet = openpyxl.load_workbook(io.BytesIO(content)).active
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["B1"].value, sheet["B2"].value) == (
        "=1+1",
        "s",
        "007",
        4.1,
    )


def test_a_table_too_wide_for_a_sheet_is_refused_before_any_byte():
    with pytest.raises(Refusal, match="format=csv"):
        table_xlsx(None, ["a"], list(map(str, range(20_000))), [])
