"""Only a real blank in a real record changes, and only to a value that its field could hold."""

import io
import json
import shutil
import subprocess
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter
from pyarrow import parquet

from tests.models.filling.tables import filled, read, synthetic_table, trained

N = np.arange(60)


def completed(folder, text, **options):
    (folder / "own").write_text(text)
    answer, report = filled(trained(folder / "own", layout="table"), folder, text.encode(), **options)
    return answer.decode(), report


def frame_of(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False)


def test_na_is_a_region_where_blanks_are_empty_and_a_blank_where_they_are_not(tmp_path):
    frame = pd.DataFrame({"region": np.array(["NA", "EU", "APAC"])[N % 3], "pay": 50 + 10 * (N % 3) + N / 60})
    (tmp_path / "own").write_text(frame.mask(frame == 50).to_csv(index=False))
    assert "region=NA" in read(tmp_path / "own", layout="table").column_ids
    (tmp_path / "own").write_text(frame.mask(frame == 50).to_csv(index=False, na_rep="NA"))
    assert "region=NA" not in read(tmp_path / "own", layout="table").column_ids


def test_ticks_subtotals_and_notes_stay_and_codes_and_steps_get_values_that_they_have(tmp_path):
    frame = pd.DataFrame(
        {
            "sample": [f"s{n}" for n in N],
            "soil_code": np.array([10, 20, 70])[N % 3],
            "cylinders": np.array([4, 8, 12])[N % 3],
            "mass": 100 + 50 * (N % 3) + N % 7,
            "checked": np.where(N % 4, "", "x"),
        }
    )
    holes = frame.astype(object)
    holes.loc[[4, 20], "soil_code"], holes.loc[[6, 32], "cylinders"], holes.loc[50, "mass"] = "", "", ""
    lines = holes.to_csv(index=False).splitlines()
    asides = [f"Subtotal,,,{frame['mass'][:30].sum()},", ",,,,", "* weighed dry,,,,"]
    answer, report = completed(tmp_path, "\n".join([*lines[:31], asides[0], *lines[31:], *asides[1:]]) + "\n")
    lines = answer.splitlines()
    assert report.filled == 5 and [lines[31], *lines[-2:]] == asides
    after = frame_of("\n".join(lines[:31] + lines[32:-2]))
    assert after.drop(columns="mass").equals(frame.drop(columns="mass")) and 195 < after["mass"][50] < 210


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_series_is_filled_from_the_days_around_each_blank(tmp_path, is_shuffled):
    draw, days = np.random.default_rng(0), np.arange(120)
    level = 300 + 150 * np.sin(days / 15)
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=120), "rain": draw.random(120).round(2)})
    frame["visitors"] = pd.Series((level + draw.normal(0, 3, 120)).round()).mask(days % 17 == 5)
    frame = frame.sample(frac=1, random_state=0) if is_shuffled else frame
    after = frame_of(completed(tmp_path, frame.to_csv(index=False), interval=0.9)[0]).sort_values("day")
    assert after["visitors"].to_numpy() == pytest.approx(level, rel=0.06)
    assert (after["visitors_upper"] - after["visitors_lower"]).max() < 40


def test_blanks_that_sorting_put_last_in_their_group_owe_nothing_to_their_neighbours(tmp_path):
    draw = np.random.default_rng(0)
    frame = pd.DataFrame({"shop": np.repeat(list("abc"), 50), "size": draw.uniform(10, 90, 150).round(1)})
    truth = (10 * frame["size"] + draw.normal(0, 20, 150)).round()
    frame = frame.assign(rent=truth.mask(frame.index % 25 == 0)).sort_values(["shop", "rent"])
    after = frame_of(completed(tmp_path, frame.to_csv(index=False))[0])
    assert after["rent"].to_numpy() == pytest.approx(truth[frame.index].to_numpy(), abs=80)


def test_a_line_that_leaves_off_its_last_cell_gets_it(version, folder):
    answer = filled(version, folder, b"length,score,mass\n41.0,3\n52.0,3\n46.0,3,3100\n")[0].decode()
    assert frame_of(answer)["mass"].between(2000, 5000).all()


def orders():
    """A workbook with `total = price × count`, merged shops, an array formula, a totals row and a summary."""
    counts = [None if n % 6 == 2 else 2 + n % 5 for n in N.tolist()]
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet("orders")
        sheet.write_row(0, 0, ["shop", "price", "count", "boxes", "total", "double"])
        for start in range(1, 61, 20):
            sheet.merge_range(start, 0, start + 19, 0, f"shop {start}")
        sheet.write_array_formula(1, 5, 60, 5, "{=2*C2:C61}", None, 2 * counts[0])
        for n, count in enumerate(counts, 1):
            sheet.write_row(n, 1, [10 + n % 9, count, 3 * (2 + (n - 1) % 5) + n % 2])
            sheet.write_formula(n, 4, f"=B{n + 1}*C{n + 1}", None, (10 + n % 9) * (count or 0))
            if n > 1:
                sheet.write_number(n, 5, 2 * (count or 0))
        sheet.write_formula(61, 4, "=SUBTOTAL(109,E2:E61)", None, 1)
        book.add_worksheet("summary").write_formula(0, 0, "=SUM(orders!E2:E61)", None, 1)
    return file.getvalue()


@pytest.fixture(scope="module")
def filled_orders(folder):
    (folder / "orders").write_bytes(orders())
    return filled(trained(folder / "orders", layout="table"), folder, orders())


def test_a_formula_that_reads_a_blank_is_no_evidence(tmp_path):
    (tmp_path / "orders").write_bytes(orders())
    reading = read(tmp_path / "orders", layout="table")
    assert len(reading.row_ids) == 60
    for name in "total", "double":
        known = reading.values[reading.columns == reading.column_ids.index(name)]
        assert len(known) == 50 and known.min() > 0


def test_formulas_merged_cells_and_a_totals_row_stay_whole(filled_orders):
    answer, report = filled_orders
    before, after = (openpyxl.load_workbook(io.BytesIO(own))["orders"] for own in (orders(), answer))
    assert (report.filled, report.left_blank) == (10, 0) and after.merged_cells == before.merged_cells
    cells = (cell for row in after["A1:E62"] for cell in row)
    changed = {cell.coordinate for cell in cells if cell.value != before[cell.coordinate].value}
    assert changed == {f"C{n + 2}" for n in N if n % 6 == 2} and after["F2"].value.ref == "F2:F61"


@pytest.mark.release
@pytest.mark.skipif(shutil.which("soffice") is None, reason="LibreOffice is not installed")
def test_libreoffice_recalculates_a_filled_workbook(filled_orders, tmp_path):
    (tmp_path / "filled.xlsx").write_bytes(filled_orders[0])
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "opened", "filled.xlsx"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=200)
    book = openpyxl.load_workbook(tmp_path / "opened/filled.xlsx", data_only=True)
    rows = list(book["orders"].iter_rows(min_row=2, max_row=61, values_only=True))
    assert all(
        total == price * count > 0 and double == 2 * count for _, price, count, _, total, double in rows
    )
    assert book["orders"]["E62"].value == book["summary"]["A1"].value == sum(row[4] for row in rows)


def test_a_workbook_with_macros_keeps_them_and_its_format(version, folder):
    synthetic_table(6).assign(mass=None).to_excel(plain := io.BytesIO(), index=False)
    types = b"openxmlformats-officedocument.spreadsheetml.sheet.main", b"ms-excel.sheet.macroEnabled.main"
    with zipfile.ZipFile(plain) as book, zipfile.ZipFile(sent := io.BytesIO(), "w") as out:
        for name in book.namelist():
            out.writestr(name, book.read(name).replace(*types))
        out.writestr("xl/vbaProject.bin", b"macros")
    answer, report = filled(version, folder, sent.getvalue())
    assert (report.format, report.filled) == ("xlsm", 6)
    assert zipfile.ZipFile(io.BytesIO(answer)).read("xl/vbaProject.bin") == b"macros"


def test_sparks_times_come_back_as_they_were(version, folder):
    times = pa.array([datetime(9999, 12, 31), datetime(2024, 3, 14, 15, 9, 26, 123456)], pa.timestamp("us"))
    table = pa.table({"until": times, "length": [41.0, 52.0], "mass": [4000, None]})
    parquet.write_table(table, sent := io.BytesIO(), use_deprecated_int96_timestamps=True, store_schema=False)
    answer = io.BytesIO(filled(version, folder, sent.getvalue())[0])
    after = parquet.ParquetFile(answer, coerce_int96_timestamp_unit="us")
    assert after.schema[0].physical_type == "INT96" and after.read()["until"].to_pylist() == times.to_pylist()


@pytest.mark.parametrize(
    "content", [b"length,mass\n41.0,4000\n,\n46.0,3100\n", b"length,mass\n41.0,4000\n,\n"]
)
def test_a_wholly_blank_record_is_filled(version, folder, content):
    assert filled(version, folder, content)[1].filled == 2


def test_names_and_levels_match_in_any_case_and_a_line_of_dashes_stays(version, folder):
    clean = "name,kind,length,mass\nann,étroit; bas,52.0,\nbob,,46.0,3100\n"
    typed = clean.replace("name,kind,length,mass", "NAME,KIND,LENGTH,MASS\n,,-,-").replace("étroit", "Étroit")
    (expected, _), (answer, report) = (filled(version, folder, own.encode()) for own in (clean, typed))
    assert report.filled == 2 and [own["code"] for own in report.warnings] == ["absent_fields"]
    assert answer.decode().lower().replace(",,-,-\n", "") == expected.decode()


def test_a_json_list_that_leaves_off_its_last_cells_gets_them(version, folder):
    sent = b'["kind", "length", "mass"]\n["=1+1", 41.0, 4000]\n["=1+1"]\n["=1+1", 42.0, 4100]\n'
    lines = list(map(json.loads, filled(version, folder, sent, interval=0.9)[0].splitlines()))
    record = dict(zip(lines[0], lines[2], strict=True))
    assert 3000 < record["mass_lower"] < record["mass"] < record["mass_upper"] < 5000
