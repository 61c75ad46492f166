import bz2
import gzip
import io
import json
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from scipy import sparse

from app.matrices.readers.refusal import Refusal
from app.matrices.revisions.uploads import check_index_base
from tests.matrices.readers.files import as_npz, as_parquet, as_xlsx, as_zip, entries, read, refused, warned

RIGHT = [("196", "007", 4.5), ("2", "é", 0), ("196", "7", 1e-12)]
FRAME = pd.DataFrame(RIGHT, columns=["user", "item", "rating"]).astype({"user": float})
OBJECTS = [{"rating": value, "item": column, "user": int(row)} for row, column, value in RIGHT]
CSV = "".join("{},{},{}\n".format(*entry) for entry in RIGHT).encode()
MTX = "%%MatrixMarket matrix coordinate real general\n"
SAMPLES = Path(__file__).parents[4] / "shared/data/matrix-market"


def written(write, **options):
    write(file := io.BytesIO(), **options)
    return file.getvalue()


def arrow_stream(file):
    table = pa.table(FRAME)
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write(table)


def npz_of(matrix):
    return written(lambda file: sparse.save_npz(file, matrix))


FILES = {
    "json": json.dumps({"entries": RIGHT}),
    "json list": json.dumps(RIGHT, indent=2),
    "json with a header": json.dumps([list(FRAME), *RIGHT]),
    "json objects": json.dumps({"note": {"a": [1]}, "entries": OBJECTS}),
    "json in UTF-16": json.dumps(OBJECTS, ensure_ascii=False).encode("utf-16"),
    "jsonl": "\n".join(map(json.dumps, RIGHT)),
    "jsonl objects": "\r\n\r\n".join(map(json.dumps, OBJECTS)),
    "parquet": written(FRAME.to_parquet),
    "parquet with an index": written(FRAME.set_axis([5, 9, 2]).to_parquet),
    "parquet indexed by ids": written(FRAME.set_index(["user", "item"]).to_parquet),
    "parquet with categories": written(FRAME.astype({"item": "category", "user": "uint8"}).to_parquet),
    "arrow": written(FRAME.to_feather),
    "arrow stream": written(arrow_stream),
    "xlsx": written(FRAME.to_excel),
    "xlsx with a title and a margin": as_xlsx(
        [[], [None, "Ratings"], [], *([None, *r] for r in [FRAME, *RIGHT])]
    ),
    "xlsx with a cover": as_xlsx(Notes=[["Read me"]], Data=RIGHT, Empty=[]),
}
WRAPPERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: as_zip({"data/x": content, "__MACOSX/._x": "junk"}),
}


@pytest.mark.parametrize("form", FILES)
def test_each_format_is_told_by_content_and_gives_the_same_entries(form):
    reading = read(FILES[form])
    assert entries(reading) == RIGHT and reading.read_as["format"] == form.split()[0]


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("content", [CSV, FILES["parquet"], FILES["xlsx"]], ids=["csv", "parquet", "xlsx"])
def test_any_format_may_be_wrapped_and_a_cut_off_archive_is_refused(wrapper, content):
    packed = WRAPPERS[wrapper](content)
    assert entries(read(packed)) == RIGHT and read(packed).read_as["compression"] == wrapper
    refusal = refused(packed[:-9])
    assert refusal.code == "damaged_archive" and "cut off" in refusal.detail


@pytest.mark.parametrize("form", ["json", "jsonl objects", "parquet", "arrow", "xlsx"])
def test_a_cut_off_file_is_refused(form):
    assert "cut off" in refused(FILES[form][:-12]).detail


def test_a_zip_of_several_files_gives_its_ratings_or_asks_for_a_member():
    assert entries(read(as_zip({"ml/movies.csv": "1,Heat", "ml/ratings.csv": CSV}))) == RIGHT
    archive = as_zip({"a.csv": "x,y,1", "in/b.csv": CSV})
    assert all(word in refused(archive).detail for word in ("a.csv", "in/b.csv", "`member`"))
    assert entries(read(archive, member="b.csv")) == RIGHT
    assert refused(archive, member="c.csv").code == "unknown_member"


def test_a_workbook_of_several_tables_asks_for_a_sheet():
    book = as_xlsx(Old=[["a", "b", 1], ["a", "c", 2]], New=RIGHT)
    assert refused(book).code == "ambiguous_sheet" and "'Old', 'New'" in refused(book).detail
    assert entries(read(book, sheet="New")) == entries(read(book, sheet="1")) == RIGHT


@pytest.mark.parametrize("cell", ["#DIV/0!", True, "four"])
def test_a_bad_cell_is_refused_by_its_row_in_the_sheet(cell):
    refusal = refused(
        as_xlsx([[], ["user", "item", "rating"], ["a", "x", 1], ["a", "y", "#N/A"], ["b", "x", cell]])
    )
    assert (refusal.code, refusal.line) == ("bad_value", 5)


@pytest.mark.parametrize("write", ["to_parquet", "to_feather", "to_excel", "to_csv"])
@pytest.mark.parametrize("name", [None, "Gast"])
def test_a_frame_is_a_grid_with_its_index_as_row_ids(write, name):
    frame = pd.DataFrame({"a": [1.5, None], "b": [None, 0], "c": [2, 3]}, pd.Index(["x", "y"], name=name))
    assert entries(read(written(getattr(frame, write)))) == [
        ("x", "a", 1.5),
        ("x", "c", 2),
        ("y", "b", 0),
        ("y", "c", 3),
    ]


@pytest.mark.parametrize("write", [as_xlsx, json.dumps])
def test_decimal_applies_to_cells_of_text_and_never_to_numbers(write):
    content = write([["a", "x", 1.234], ["a", "y", "1,234"], ["a", "z", "1.234,5"]])
    assert [value for *_, value in entries(read(content, decimal=","))] == [1.234, 1.234, 1234.5]


def test_large_integer_ids_keep_every_digit():
    assert read("[[9007199254740993, 196.0, 1]]").row_ids == ["9007199254740993"]
    assert read("[[9007199254740993, 196.0, 1]]").column_ids == ["196"]
    assert read(as_parquet({"row": [2**53 + 1], "column": [1], "value": [1]})).row_ids == ["9007199254740993"]


@pytest.mark.parametrize(
    "entry",
    [
        '["b", "x", "four"]',
        '["b", "x", Infinity]',
        '["b", "x", 1e39]',
        '["b", "x", true]',
        '["b", "x"]',
        "7",
        '[null, "x", 1]',
        '["\\ud800", "x", 1]',
    ],
)
def test_a_bad_json_entry_is_refused_by_its_number(entry):
    refusal = refused('{"entries": [\n["a", "x", 1],\n' + entry + ',\n["c", "x", 2]]}')
    assert (refusal.status, refusal.line) == (422, 2) and refusal.detail.encode()


def test_invalid_json_is_refused_by_its_line_and_a_list_is_no_id():
    assert refused('{"entries": [\n["a", "x", 1],\n["b", "x", 1,]]}').line == 3
    assert refused('[["a", "x", 1], [["b"], "x", 1]]').code == "bad_id"


@pytest.mark.parametrize("text", ['{"entries": []}', "[]", "{}", "[" * 100_000])
def test_json_that_holds_no_entries_is_refused(text):
    assert refused(text).code in ("empty_file", "bad_json")


def test_a_first_json_triple_is_never_guessed_to_be_a_header():
    assert entries(read("[[0, 1, 2], [1, 1, 3]]")) == [("0", "1", 2), ("1", "1", 3)]
    assert refused('[["ann", "heat", "good"], ["bob", "up", 3]]').code == "bad_value"


def test_json_objects_may_leave_out_a_grids_blanks():
    grid = [{"id": "x", "a": 1.5}, {"id": "y", "b": 2, "c": 3}]
    assert entries(read(json.dumps(grid))) == [("x", "a", 1.5), ("y", "b", 2), ("y", "c", 3)]
    reading = read(json.dumps([*OBJECTS, {"user": 1, "item": 2}]))
    assert entries(reading) == RIGHT and warned(reading)["missing_values"]["count"] == 1


def test_json_of_many_batches_is_read_whole():
    rows = [[f'u"],{n}' + "x" * 200, n % 7, n] for n in range(12_000)]
    assert entries(read(json.dumps(rows))) == [(row, str(column), value) for row, column, value in rows]


@pytest.mark.parametrize(("column", "code"), [([1, np.inf], "bad_value"), (["4", "x"], "bad_value")])
def test_a_bad_parquet_value_is_refused(column, code):
    assert refused(as_parquet({"row": [1, 2], "column": [1, 2], "value": column})).code == code


@pytest.mark.parametrize("kind", ["coo", "csr", "csc"])
def test_a_scipy_matrix_has_ids_from_zero_and_keeps_stored_zeros(kind):
    reading = read(npz_of(sparse.coo_array(([4.5, 0, np.nan], ([0, 2, 1], [1, 0, 1]))).asformat(kind)))
    assert sorted(entries(reading)) == [("0", "1", 4.5), ("2", "0", 0)]
    assert reading.index_base == 0 and warned(reading)["missing_values"]["count"] == 1


def test_an_npz_with_a_pickle_or_wrong_indices_is_refused():
    parts = {"format": "csr", "shape": [1, 2], "indptr": [0, 1]}
    assert "pickle" in refused(as_npz(data=np.array([{}]), indices=[0], **parts)).detail
    assert refused(as_npz(data=[1.0], indices=[5], **parts)).code == "damaged_file"
    assert "save_npz" in refused(as_npz(weights=[1.0])).detail


def test_indices_from_one_cannot_be_appended_to_indices_from_zero_or_the_reverse():
    bases = [read(MTX + "2 2 1\n1 1 4\n").index_base, read(npz_of(sparse.eye(2).tocsr())).index_base]
    for stored, added in (bases, bases[::-1]):
        with pytest.raises(Refusal, match=f"{stored}-based indices and this file has {added}-based"):
            check_index_base(stored, added)
        check_index_base(stored, read(CSV).index_base)


@pytest.mark.parametrize("line", ["2 1 4,5", "2 1 4.5x", "2 1.5 4", "2 1 4 5", "3 1 4", "0 1 4", "2 1 inf"])
def test_a_bad_matrix_market_line_is_refused_where_scipy_would_guess(line):
    assert refused(f"{MTX}% note\n2 2 2\n1 1 4\n{line}\n").line == 5


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the Matrix Market samples are not beside this checkout")
def test_matrix_market_samples_read_as_scipy_reads_them_or_are_refused_with_the_reason():
    paths = sorted(SAMPLES.rglob("*.mtx*"))
    assert len(paths) > 40
    for path in paths:
        reason = "complex" if "complex" in path.name else None
        if reason or path.parent.name == "invalid":
            refusal = refused(path.read_bytes())
            assert refusal.status == 422 and (reason or "") in refusal.detail, path.name
            continue
        matrix = scipy.io.mmread(path)
        cells = matrix.todok().items() if sparse.issparse(matrix) else np.ndenumerate(matrix)
        expected = [(str(row + 1), str(column + 1), value) for (row, column), value in cells]
        assert sorted(entries(read(path.read_bytes(), symmetric=False))) == sorted(expected), path.name


def test_a_format_that_the_content_contradicts_is_refused():
    assert refused(CSV, format="parquet").code == "wrong_format"
