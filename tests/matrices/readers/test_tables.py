"""`layout=table` and `prefer=table`."""

import pandas as pd
import pytest

from app.matrices.readers.refusal import Refusal
from tests.models.filling.tables import read, synthetic_table, with_blanks


@pytest.fixture
def reading(tmp_path):
    def reading(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / "file", **options)

    return reading


def cells(found):
    pairs = zip(found.rows, found.columns, found.values.tolist(), strict=True)
    return {(found.row_ids[row], found.column_ids[column]): value for row, column, value in pairs}


def lines(header, make, count=20):
    return "\n".join([header, *(",".join(map(str, make(n))) for n in range(count))]).lstrip() + "\n"


def test_every_format_gives_the_same_matrix(reading, tmp_path):
    frame = with_blanks(synthetic_table(40).replace("=1+1", "tiny"))[0]
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    forms = [
        frame.to_csv(sep=";", decimal=",", na_rep="NA"),
        frame.to_parquet(),
        frame.to_json(orient="records"),
        frame.to_json(),
        (tmp_path / "t.xlsx").read_bytes(),
    ]
    plain = cells(reading(frame.to_csv(index=False), layout="table"))
    assert len(plain) == frame.count().drop(["name", "seen"]).sum() + 2 * frame["kind"].count()
    assert all(cells(reading(form, layout="table")) == plain for form in forms)


@pytest.mark.parametrize(
    ("levels", "count", "is_category"), [(4, 20, True), (5, 24, False), (100, 500, True), (101, 900, False)]
)
def test_a_category_has_few_levels_that_lines_share(reading, levels, count, is_category):
    found = reading(lines("word,x", lambda n: (f"w{n % levels}", n), count), layout="table")
    assert len(found.column_ids) == 1 + levels * is_category
    assert found.read_as["left_out"] == ["word"] * (not is_category)


def test_fields_are_told_by_their_cells(reading):
    header = "day,zip,price,flag,x,x,flag=yes,empty"
    text = lines(
        header, lambda n: ("2024-03-01", f"0{n % 2}123", f"${n}.50", ["no", "yes"][n % 2], n, -n, n, "")
    )
    found = reading(text + "Total,,$200,,190,-190,190,\n", layout="table")
    assert found.column_ids == ["zip=00123", "zip=01123", "price", "flag=no", "flag=yes", "x", "x.1"]
    assert (len(found.row_ids), cells(found)["3", "price"], cells(found)["3", "flag=yes"]) == (20, 3.5, 1)


def test_years_are_a_header_and_a_line_of_units_is_no_record(reading):
    years = reading(
        lines("Land,Code,2000,2001,2002", lambda n: (f"L{n}", f"C{n}", n, n / 2, "")), layout="table"
    )
    assert years.column_ids == ["2000", "2001"]
    units = reading(
        lines("who,mass,height\n,kg,cm", lambda n: (f"p{n}", 60 + n, 170)), layout="table", id_field="who"
    )
    assert (units.row_ids[0], units.read_as["skipped_lines"]) == ("p0", {"label": 1})


def test_a_repeated_id_is_refused_and_its_advice_works(reading):
    text = lines("kind,x", lambda n: ("ab"[n % 2], n))
    with pytest.raises(Refusal, match=r"Line 4: the id 'a' .* `id_field=none`"):
        reading(text, layout="table", id_field="kind")
    assert len(reading(text, layout="table", id_field="none").row_ids) == 20


@pytest.mark.parametrize(
    ("header", "make", "kind", "id_field"),
    [
        ("species,bill,mass", lambda n: ("ab"[n % 2], n / 3, n % 3 or ""), "table", None),
        ("bill,flipper,mass", lambda n: (30 + n / 4, 180 + n % 7, n % 3 or ""), "table", None),
        ("age,height,weight", lambda n: (20 + n % 5, 170 + n // 5, n % 7 or ""), "table", None),
        ("height,weight", lambda n: (170 + n, n % 7 or "NA"), "table", None),
        ("name,Taste,Price", lambda n: (f"p{n}", 1 + n % 5, n % 4 or ""), "table", "name"),
        (",a,b,c", lambda n: (n, 1 + n % 5, n % 4 or "", 2), "table", 0),
        (
            "colour,size,shape",
            lambda n: ("rg"[n % 2], "sml"[n % 3], ["", "flat", "round"][n % 3]),
            "table",
            None,
        ),
        ("user,item,rating", lambda n: (n % 5, n // 5, n % 7 or ""), "values", None),
        ("patient,test,result", lambda n: (f"p{n % 5}", f"t{n // 5}", n % 7 or ""), "values", None),
        ("", lambda n: (n % 5, n // 5, 1 + n % 7), "values", None),
    ],
)
def test_a_table_is_preferred_unless_the_file_is_plainly_of_entries(reading, header, make, kind, id_field):
    found = reading(lines(header, make), prefer="table")
    assert (found.kind, found.read_as.get("id_field")) == (kind, id_field)
    assert len(found.row_ids) == (20 if kind == "table" else 5)


def test_a_fault_in_triples_is_not_hidden_by_reading_a_table(reading):
    with pytest.raises(Refusal, match="Line 22"):
        reading(lines("user,item,rating", lambda n: (n % 5, n // 5, 3)) + "9,9,good\n", prefer="table")


def test_a_line_of_blanks_is_a_record_unless_lines_have_labels(reading):
    frame = pd.DataFrame({"a": [1, None, 3, None], "b": [4, None, 6.5, None]})
    assert reading(frame.to_csv(index=False), layout="table").blank_rows == ["1", "3"]
    assert reading("who,a\nann,1\n,\nbo,2\n,\n,\n", prefer="table").row_ids == ["ann", "bo"]
