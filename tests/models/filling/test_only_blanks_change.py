"""Seeded properties: in every format, `fill` changes only blanks, and each fill fits its field."""

import csv
import io
import json
import re
from datetime import datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from tests.models.filling.tables import FILLABLE, KINDS, filled, synthetic_table, with_blanks

TRAINED = synthetic_table()
NOTES = ["", "007", "=SUM(A1)", 'say "hi"', "two\nlines", "a,b;c|d\te", "NA", "très"]
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None, phases=[Phase.generate])


@st.composite
def tables(draw):
    """New lines, with the fields in any order and one that the version lacks."""
    seed, lines = draw(st.integers(1, 1000)), draw(st.integers(6, 20))
    frame, hidden = with_blanks(synthetic_table(lines, seed), draw(st.sampled_from([0.1, 0.3, 0.6])), seed)
    frame["note"], hidden["note"] = (
        draw(st.lists(st.sampled_from(NOTES), min_size=lines, max_size=lines)),
        False,
    )
    order = draw(st.permutations(list(frame)))
    return frame[order], hidden[order]


def assert_fits(name, fill):
    if name == "kind":
        assert fill in KINDS
    else:
        assert TRAINED[name].min() <= fill <= TRAINED[name].max()
        assert fill == round(fill, 1 if name == "length" else 0)


@seeded
@given(
    tables(),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", "."), (",", ",")]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([("utf-8", ""), ("utf-8", "\ufeff"), ("utf-16-be", "\ufeff"), ("utf-16-le", "\ufeff")]),
    st.sampled_from(["", "NA", "N/A", "null"]),
    st.sampled_from(["", "# made by hand\n", "\n"]),
    st.booleans(),
)
def test_delimited_text_keeps_every_other_byte(
    version, folder, table, marks, quoting, end, coding, blank, top, ends
):
    (frame, hidden), (delimiter, decimal), (encoding, mark) = table, marks, coding

    def spell(name, value):
        return (
            f"{value:.2f}".replace(".", decimal)
            if name == "length"
            else f"+{value}"
            if name == "mass"
            else value
        )

    def text(blank):
        out = io.StringIO()
        for line in [frame.columns, *frame.itertuples(index=False)]:
            cells = [
                cell if line is frame.columns else blank if pd.isna(cell) else spell(name, cell)
                for name, cell in zip(frame, line, strict=True)
            ]
            csv.writer(own := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(cells)
            out.write(own.getvalue().removesuffix("\r\n") + end)
        return mark + top.replace("\n", end) + out.getvalue().removesuffix("" if ends else end)

    options = {"decimal": decimal} if hidden["length"].all() else {}
    answer, report = filled(version, folder, text(blank).encode(encoding), **options)
    any_fill = (
        '((?:[^"]|"")+)' if quoting == csv.QUOTE_ALL else f'("(?:[^"]|"")+"|[^"{re.escape(delimiter)}\r\n]+)'
    )
    match = re.fullmatch(re.escape(text("BLANK")).replace("BLANK", any_fill), answer.decode(encoding))
    assert match and report.filled == hidden.sum().sum()
    names = [name for _, line in hidden.iterrows() for name in line.index[line]]
    for name, fill in zip(names, match.groups(), strict=True):
        fill = next(csv.reader([f'"{fill}"' if quoting == csv.QUOTE_ALL else fill], delimiter="\0"))[0]
        if name != "kind":
            assert_fits(name, float(fill.replace(decimal, ".")))
        elif fill.endswith("=1+1"):
            # As the caller's own cells spell it, or else escaped.
            assert fill == ("=1+1" if (frame["kind"] == "=1+1").any() else "'=1+1")
        else:
            assert_fits(name, fill)


@seeded
@given(
    tables(),
    st.sampled_from(["Int64", "Int32", "float64"]),
    st.sampled_from(["string", "category"]),
    st.data(),
)
def test_parquet_keeps_its_schema_and_known_cells(version, folder, table, whole, words, data):
    frame, hidden = table
    types = {"mass": whole, "score": whole, "kind": words, "length": data.draw(st.sampled_from(["f4", "f8"]))}
    frame = frame.astype(types).assign(seen=pd.to_datetime(frame["seen"]))
    frame = data.draw(st.sampled_from([frame, frame.set_index("name"), frame.set_axis(frame.index + 7)]))
    answer, report = filled(version, folder, sent := frame.to_parquet())
    before, after = (parquet.read_table(pa.BufferReader(own)) for own in (sent, answer))
    assert after.schema.equals(before.schema, check_metadata=True) or hidden["kind"].all()
    assert report.filled == hidden.sum().sum()
    for name in before.column_names:
        for old, new, is_blank in zip(
            before[name].to_pylist(), after[name].to_pylist(), hidden[name], strict=True
        ):
            if is_blank:
                assert_fits(name, round(new, 4) if name == "length" else new)
            else:
                assert new == old


@seeded
@given(tables(), st.integers(0, 3), st.integers(0, 3), st.booleans())
def test_a_workbook_keeps_its_cells_and_marks_the_filled_ones(version, folder, table, top, left, is_titled):
    (frame, hidden), book = table, openpyxl.Workbook()
    sheet = book.active
    book.create_sheet("about")["A1"] = "=1+2"
    if is_titled:
        sheet.cell(top := top + 1, left + 1, "Birds of the marsh")
    for row, line in enumerate([frame.columns, *frame.itertuples(index=False)], top + 1):
        for column, (name, value) in enumerate(zip(frame, line, strict=True), left + 1):
            if not pd.isna(value) and value != "":
                cell = sheet.cell(
                    row, column, datetime.fromisoformat(value) if name == "seen" != value else value
                )
                cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
                cell.number_format = "0.00" if name == "length" else cell.number_format
    book.save(sent := io.BytesIO())
    answer, report = filled(version, folder, sent.getvalue())
    before, after = (openpyxl.load_workbook(io.BytesIO(own)) for own in (sent.getvalue(), answer))
    assert after["about"]["A1"].value == "=1+2" and report.filled == hidden.sum().sum()
    assert after.active.dimensions == before.active.dimensions
    for cell in (cell for row in after.active.iter_rows() for cell in row):
        line, at, old = cell.row - top - 2, cell.column - left - 1, before.active[cell.coordinate]
        if line >= 0 and at >= 0 and hidden.iloc[line, at]:
            assert_fits(name := frame.columns[at], cell.value)
            assert cell.data_type == ("s" if name == "kind" else "n") and cell.fill.fgColor.rgb == "FFFFF2CC"
        else:
            looks = [(own.value, own.data_type, own.number_format, own.fill.fill_type) for own in (cell, old)]
            assert looks[0] == looks[1]


def test_a_fill_that_starts_with_an_equals_sign_stays_text(version, folder):
    line = TRAINED[TRAINED["kind"] == "=1+1"].head(3).assign(kind=None)
    line.to_excel(sent := io.BytesIO(), index=False)
    text = line.to_csv(index=False).encode()
    for content, to in (sent.getvalue(), None), (text, "xlsx"):
        cell = openpyxl.load_workbook(io.BytesIO(filled(version, folder, content, to=to)[0])).active["B2"]
        assert (cell.value, cell.data_type, cell.fill.fgColor.rgb) == ("=1+1", "s", "FFFFF2CC")
    for content in sent.getvalue(), text:
        assert b",'=1+1," in filled(version, folder, content, to="csv")[0]


@pytest.mark.parametrize(
    "orient", ["records", "lines", "columns", "index", "split", "list", "lists", "wrapped"]
)
@pytest.mark.parametrize("interval", [None, 0.9])
def test_json_keeps_its_shape(version, folder, orient, interval):
    frame, hidden = with_blanks(synthetic_table(12, 5))
    plain = frame.astype(object).where(frame.notna(), None)
    write, read = {
        "lines": (
            lambda: frame.to_json(orient="records", lines=True),
            lambda text: pd.DataFrame(map(json.loads, text.splitlines())),
        ),
        "list": (lambda: json.dumps(plain.to_dict("list")), lambda text: pd.DataFrame(json.loads(text))),
        "lists": (
            lambda: json.dumps([list(frame), *plain.values.tolist()]),
            lambda text: pd.DataFrame(json.loads(text)[1:], columns=json.loads(text)[0]),
        ),
        "wrapped": (
            lambda: json.dumps({"birds": plain.to_dict("records")}),
            lambda text: pd.DataFrame(json.loads(text)["birds"]),
        ),
    }.get(
        orient,
        (
            lambda: frame.to_json(orient=orient),
            lambda text: pd.read_json(io.StringIO(text), orient=orient, precise_float=True),
        ),
    )
    after = read(filled(version, folder, write().encode(), interval=interval)[0].decode())
    assert list(after)[: frame.shape[1]] == list(frame) and after.shape[1] == (16 if interval else 7)
    assert after.notna().all().all()
    for name in FILLABLE:
        assert after[name][~hidden[name].to_numpy()].tolist() == frame[name].dropna().tolist()


def _records(frame):
    return json.loads(frame.to_json(orient="records"))


@pytest.mark.parametrize(
    ("arrange", "odd"),
    [
        (lambda records: records, {"name": None, "mass": None}),
        (lambda records: {"birds": records, "count": 3}, {}),
        (lambda records: records, 5),
        (
            lambda records: [list(records[0]), *(own if own == 5 else list(own.values()) for own in records)],
            5,
        ),
    ],
)
def test_a_gap_or_a_skipped_line_in_json_moves_no_fill(version, folder, arrange, odd):
    def answer(records):
        return json.loads(
            filled(version, folder, json.dumps(arrange(records)).encode(), on_bad_line="skip")[0]
        )

    records = _records(with_blanks(synthetic_table(8, 5), 0.3)[0])
    alone = _records(pd.DataFrame(json.loads(filled(version, folder, json.dumps(records).encode())[0])))
    assert answer([*records[:2], odd, *records[2:]]) == arrange([*alone[:2], odd, *alone[2:]])


def test_json_keys_that_differ_only_in_spaces_are_two_fields(version, folder):
    text = b'[{"mass": null, " mass": 7, "score": 3}, {"mass": 4000, " mass": 8, "score": null}]'
    first, second = json.loads(filled(version, folder, text)[0])
    assert (first[" mass"], second[" mass"], second["mass"]) == (7, 8, 4000)
    assert_fits("mass", first["mass"])
