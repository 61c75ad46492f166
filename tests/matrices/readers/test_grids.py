import pytest

from tests.matrices.readers.files import entries, read, refused

CLEAN = "name,a,b,c\nann,1.5,,0\nbob,,2,3\n"
RIGHT = [("ann", "a", 1.5), ("ann", "c", 0), ("bob", "b", 2), ("bob", "c", 3)]
FORMS = {
    "clean": CLEAN,
    "blank corner": CLEAN.removeprefix("name"),
    "unknown corner": CLEAN.replace("name", "Gast"),
    "German": "Umfrage;;;\n;;;\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;\n",
    "tabs": CLEAN.replace(",", "\t"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "margin": "".join(f",,{line}\n" for line in CLEAN.splitlines()),
    "comments": "# note\n" + CLEAN.replace("bob", "# more, of, the, same\nbob"),
    "ids last": "a,b,c,name\n1.5,,0,ann\n,2,3,bob\n",
    "R write.table": '"a" "b" "c"\n"ann" 1.5 NA 0\n"bob" NA 2 3\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_a_labelled_grid_reads_as_its_clean_form(form):
    reading = read(FORMS[form])
    assert entries(reading) == RIGHT
    assert (reading.row_ids, reading.column_ids, reading.index_base) == (
        ["ann", "bob"],
        ["a", "b", "c"],
        None,
    )


def test_a_grid_keeps_its_corner_and_its_blank_rows_and_columns_in_place():
    reading = read("Gast,a,b,c\nann,1,,2\nbob,,,\ncy,3,,\n")
    assert (reading.corner, reading.row_ids, reading.blank_rows) == ("Gast", ["ann", "bob", "cy"], ["bob"])
    assert (reading.column_ids, reading.blank_columns) == (["a", "b", "c"], ["b"])


def test_a_grid_with_no_labels_has_positions_from_zero():
    reading = read("0.5\t\t1\t2\t\n\t\t\t\t\n\t3.5\t\t4\t\n")
    assert entries(reading) == [("0", "0", 0.5), ("0", "2", 1), ("0", "3", 2), ("2", "1", 3.5), ("2", "3", 4)]
    assert (reading.index_base, reading.blank_rows, len(reading.column_ids)) == (0, ["1"], 4)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("a,b,c,d\n1.5,2,,3\n,1,2,3\n", ("0", "a", 1.5)),
        ("ann,4,,5\nbob,,2,3\n", ("ann", "0", 4)),
        (",101,102,103\n1,4,,5\n2,,2,3\n", ("1", "101", 4)),
        ("userId,1,2,3\n7,4,,5\n9,,2,3\n", ("7", "1", 4)),
        ("Survey, second wave\nid 3 4 5\n7 2 0 1\n8 NA 1 3\n", ("7", "3", 2)),
        ("country,2019,2020,2021\nfr,4,,5\nde,,2,3\n", ("fr", "2019", 4)),
        (",0,1,2\n0,4.5,,5\n1,,2,3\n", ("0", "0", 4.5)),
        ("0,1,2,3\n4.5,,5,1\n,2,3,1\n", ("0", "0", 4.5)),
        (",a,b\nann,4,\nbob,2,3\n", ("ann", "a", 4)),
        ("id,2020-01,2020-02,2020-03\n5,4,,5\n6,1,2,3\n", ("5", "2020-01", 4)),
        ("5 3 0 1 0 0 2 4 1 0\n5 3 4 0 0 1 0 0 2 2\n", ("0", "0", 5)),
    ],
)
def test_labels_on_either_side_are_told_from_values(text, first):
    assert entries(read(text))[0] == first


@pytest.mark.parametrize(
    ("text", "option", "first"),
    [
        ("nummer,a,b,c\n101,4,,5\n102,,2,3\n", {"id_field": "nummer"}, ("101", "a", 4)),
        ("size,a,b,c\n101,4,,5\n102,,2,3\n", {"id_field": "none"}, ("0", "size", 101)),
        ("10,20,30,40\n1.5,,2,1\n,2,3,1\n", {"header": True}, ("0", "10", 1.5)),
        ("user,m1,m2\nann,4,1\nbob,2,3\n", {"layout": "grid"}, ("ann", "m1", 4)),
        ("name,a,b\nann,4.5,1\nbob,2,3\n", {"layout": "grid"}, ("ann", "a", 4.5)),
    ],
)
def test_labels_that_could_be_values_are_refused_naming_the_option_that_settles_it(text, option, first):
    refusal = refused(text)
    assert refusal.code.startswith("ambiguous") and f"`{next(iter(option))}" in refusal.detail
    assert entries(read(text, **option))[0] == first


def test_remarks_are_left_out_and_named():
    reading = read("name,a,b,c,comments\nann,1.5,,0,fine\nbob,,2,3,\n")
    assert entries(reading) == RIGHT and reading.read_as["left_out"] == ["comments"]


@pytest.mark.parametrize(
    ("line", "code"), [("cy,1,x,2", "bad_value"), (",1,2,3", "empty_id"), ("cy,1", "short_line")]
)
def test_a_bad_row_is_refused_by_line_or_skipped_if_asked(line, code):
    refusal = refused(f"{CLEAN}{line}\n")
    assert (refusal.code, refusal.line) == (code, 4) and line in refusal.detail
    assert entries(read(f"{CLEAN}{line}\n", on_bad_line="skip")) == RIGHT


def test_a_row_of_totals_is_skipped_unless_asked_for():
    assert entries(read(CLEAN + "Total,1.5,2,3\n")) == RIGHT
    assert read(CLEAN + "Total,1.5,2,3\n", totals="keep").row_ids == ["ann", "bob", "Total"]


def test_values_under_no_name_are_refused():
    assert refused("name,a,,c\nann,1.5,2,\nbob,,2,3\n").code == "empty_id"
