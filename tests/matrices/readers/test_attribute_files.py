"""Reading tables of attributes. All the files are synthetic, in the shapes of well-known ones."""

import gzip
import json
import random
import tempfile
from dataclasses import replace
from datetime import date
from pathlib import Path

import pyarrow as pa
import pytest

from app.matrices.attributes.options import AttributeOptions
from app.matrices.attributes.read import Target, load_attributes, read_attributes
from app.matrices.readers.refusal import Refusal
from core.ids import Ids
from tests.matrices.readers.files import LIMITS, as_parquet, as_xlsx, as_zip, warned

NAMES = ["movieId", "title", "year", "genres"]
FILMS = [[7, "Président, The", 1995, ["Comedy", "Drama"]], [8, "1917", None, ["Drama"]], [9, "Up", 2009, []]]
JOINED = [[*line[:3], "|".join(line[3])] for line in FILMS]
OBJECTS = [dict(zip(NAMES, line, strict=True)) for line in FILMS]
COLUMNS = {name: [each[name] for each in OBJECTS] for name in NAMES}
CSV = 'movieId,title,year,genres\n7,"Président, The",1995,Comedy|Drama\n8,1917,,Drama\n9,Up,2009,\n'
EXPECTED = {
    "title": ("label", {"7": ["Président, The"], "8": ["1917"], "9": ["Up"]}),
    "year": ("number", {"7": ["1995"], "8": [], "9": ["2009"]}),
    "genres": ("tags", {"7": ["Comedy", "Drama"], "8": ["Drama"], "9": []}),
}


def read(content, side="columns", known=(), limits=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "upload")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        target = Target(side, Ids.of(known)[0])
        return read_attributes(path, AttributeOptions(**options), replace(LIMITS, **(limits or {})), target)


def content_of(attributes):
    ids = attributes.ids.texts()
    return {
        field.name: (field.kind, {text: field.cell(line) for line, text in enumerate(ids)})
        for field in attributes.fields
    }


def kinds_of(reading):
    return [field.kind for field in reading.attributes.fields]


def delimited(lines, mark):
    return "".join(mark.join("" if cell is None else str(cell) for cell in line) + "\n" for line in lines)


def one_field(name, cells, **options):
    reading = read(delimited([["id", name], *enumerate(cells)], "\t"), **options)
    kind, by_id = content_of(reading.attributes)[name.partition(":")[0]]
    return kind, [by_id[str(k)] for k in range(len(cells))], warned(reading)


SAME_TABLE = {
    "csv": CSV,
    "utf-16": CSV.encode("utf-16"),
    "decomposed accents": CSV.replace("é", "e\u0301"),
    "gzip": gzip.compress(CSV.encode()),
    "semicolons below a title": "sep=;\nOur films;;;\n\n" + delimited([NAMES, *JOINED], ";"),
    "comments": "# made today\n#" + delimited([NAMES, *JOINED], "\t") + "# the end\n",
    "trailing delimiters": CSV.replace("\n", ",\r\n"),
    "pandas index": delimited([["", *NAMES], *([k, *line] for k, line in enumerate(JOINED))], ";"),
    "R": delimited([NAMES, *([k, *line] for k, line in enumerate(JOINED, 1))], "\t"),
    "ids last": delimited([[*line[1:], line[0]] for line in (NAMES, *JOINED)], "::"),
    "Python lists": delimited([NAMES, *FILMS], "\t"),
    "json": json.dumps(OBJECTS),
    "json under a name": json.dumps({"count": 3, "movies": OBJECTS}),
    "json lists": json.dumps([NAMES, *FILMS]),
    "json by id": json.dumps({line[0]: dict(zip(NAMES[1:], line[1:], strict=True)) for line in FILMS}),
    "json by field": json.dumps(COLUMNS),
    "pandas json": json.dumps({name: dict(enumerate(cells)) for name, cells in COLUMNS.items()}),
    "pandas split": json.dumps({"columns": NAMES[1:], "index": [7, 8, 9], "data": [x[1:] for x in FILMS]}),
    "json lines": "\n".join(map(json.dumps, OBJECTS)),
    "parquet": as_parquet(COLUMNS | {"movieId": pa.array([7.0, 8.0, 9.0])}),
    "xlsx": as_xlsx(cover=[["Our films"]], films=[[None, *line] for line in (NAMES, *JOINED)]),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_the_same_table_reads_alike_in_any_form(form):
    assert content_of(read(SAME_TABLE[form]).attributes) == EXPECTED


@pytest.mark.parametrize("names", [NAMES, NAMES[1:], [",".join(NAMES)]])
def test_names_head_a_file_that_has_no_header(tmp_path, names):
    (tmp_path / "movies.dat").write_bytes(delimited(JOINED, "::").encode("latin-1"))
    assert content_of(load_attributes(tmp_path / "movies.dat", names=names)) == EXPECTED


def test_pipes_with_a_date_a_blank_a_link_and_flags():
    lines = [[k, f"Film {k}, A", f"0{k}-Jan-1995", "", f"http://x/?{k},a", k % 2, 0] for k in range(1, 6)]
    reading = read(delimited(lines, "|"), names=["id", "title", "released"], ignore_fields=["4"])
    fields = {field.name: field for field in reading.attributes.fields}
    assert list(fields) == ["title", "released", "field_3", "field_5", "field_6"]
    assert kinds_of(reading) == ["label", "number", "label", "number", "number"]
    assert sorted(fields["released"].numbers) == pytest.approx([1995 + k / 365 for k in range(5)], abs=1e-9)


def test_numbered_codes_and_postcodes_are_not_quantities():
    draw = random.Random(0)
    jobs = draw.choices(range(12), [9, 1, 6, 2, 12, 1, 1, 8, 2, 9, 1, 5], k=1500)
    lines = [
        [k, draw.choice("MF"), round(draw.triangular(0, 12)), job, f"{draw.randrange(10**5):05}"]
        for k, job in enumerate(jobs)
    ]
    assert kinds_of(read(delimited(lines, "::"), "rows")) == ["category", "number", "category", "label"]


def test_recbole_types_are_followed_but_a_title_is_no_set_of_tags():
    header = ["item_id:token", "movie_title:token_seq", "year:token", "class:token_seq", "price:float"]
    lines = [[k, f"The Film {k}", 1950 + k if k else "V", "Comedy Children's", k] for k in range(30)]
    reading = read(delimited([header, *lines], "\t"))
    found = content_of(reading.attributes)
    assert {name: (kind, cells["1"]) for name, (kind, cells) in found.items()} == {
        "movie_title": ("label", ["The Film 1"]),
        "year": ("number", ["1951"]),
        "class": ("tags", ["Comedy", "Children's"]),
        "price": ("number", ["1"]),
    }
    assert "'V'" in warned(reading)["unreadable_values"]["detail"]


@pytest.mark.parametrize(
    ("name", "cells", "kind", "expected"),
    [
        ("x", ["1,5", "1.234,25", "NA", "unknown"], "number", [["1.5"], ["1234.25"], [], []]),
        ("x", ["1700000001", "1e-3", "4.0"], "number", [["1700000001"], ["0.001"], ["4"]]),
        ("x", ["$4.99", "$1,299.00"], "number", [["4.99"], ["1299"]]),
        ("x", ["90 min", "142 min"], "number", [["90"], ["142"]]),
        ("x", ["5 kg", "5 lb"], "label", [["5 kg"], ["5 lb"]]),
        ("x", ["01/02/2024", "13/02/2024"], "number", [["2024-02-01"], ["2024-02-13"]]),
        ("x", ["1.2.2024", "2024-03-01T10:00:00Z"], "number", [["2024-02-01"], ["2024-03-01"]]),
        ("x", ["Sept 5, 1999", "4-Feb-71", "1980"], "number", [["1999-09-05"], ["1971-02-04"], ["1980"]]),
        ("zip", ["94043", "94043"], "category", [["94043"]] * 2),
        ("brandId", ["3", "3"], "category", [["3"]] * 2),
        ("x", ["none", "none", "NA", "n/a"], "category", [["none"], ["none"], [], []]),
        ("x", ["US", "NA", "US"], "category", [["US"], ["NA"], ["US"]]),
        ("genre", ["A, B", "B"], "tags", [["A", "B"], ["B"]]),
        ("x", ["Li, Ann", "Li, Bo"], "label", [["Li, Ann"], ["Li, Bo"]]),
        ("title", ["A | B", "1917"], "label", [["A | B"], ["1917"]]),
        ("x", ['"Great" Cats', '"Open'], "label", [['"Great" Cats'], ['"Open']]),
        ("x:category", ["1", "2"], "category", [["1"], ["2"]]),
    ],
)
def test_a_field_is_typed_by_its_name_and_its_cells(name, cells, kind, expected):
    assert one_field(name, cells) == (kind, expected, {})


def test_guesses_about_a_field_are_told_and_can_be_overruled():
    with pytest.raises(Refusal, match="day_first=true"):
        one_field("x", ["01/02/2024"])
    assert one_field("x", ["01/02/2024"], day_first=True)[1] == [["2024-02-01"]]
    assert "'tbd'" in one_field("x", ["1", "2", "tbd"])[2]["numbers_read_as_text"]["detail"]
    assert one_field("x", ["1", "-1.0", "tbd"], missing=["tbd", "-1"]) == ("number", [["1"], [], []], {})
    assert one_field("x", ["a;b", "c"], kinds=["x:tags"]) == ("tags", [["a", "b"], ["c"]], {})
    kind, cells, warnings = one_field("x", ["1", "#DIV/0!"])
    assert (kind, cells, warnings["unreadable_values"]["count"]) == ("number", [["1"], []], 1)
    assert content_of(read(as_parquet({"id": [1], "x": [date(2001, 2, 3)]})).attributes) == {
        "x": ("number", {"1": ["2001-02-03"]})
    }


def test_the_matrix_settles_whether_a_line_of_words_is_a_header():
    words = "ann,London\nbo,Paris\n"
    assert len(read(words, known=["ann", "bo"]).attributes.ids) == 2
    assert warned(read("who,where\n" + words, known=["ann", "bo"])) == {}
    with pytest.raises(Refusal, match="header=false"):
        read(words)
    assert len(read(words, header=False).attributes.ids) == 2


def test_ids_are_spelled_as_a_matrix_spells_them_and_one_line_of_each_is_kept():
    file = "id,x\n 007 ,1\nNA,2\n7,3\n007,4\n#5,5\n"
    for keep, value in (("last", "4"), ("first", "1")):
        reading = read(file, duplicates=keep)
        assert content_of(reading.attributes)["x"][1] == {
            "007": [value],
            "NA": ["2"],
            "7": ["3"],
            "#5": ["5"],
        }
        assert warned(reading)["duplicates"]["count"] == 1


def test_few_matches_are_warned_of_with_the_field_that_would_match():
    file = "id,title\n" + "".join(f"{k},Film {k}\n" for k in range(20))
    titles = [f"Film {k}" for k in range(10)]
    assert "'title' matches more" in warned(read(file, known=titles))["few_ids_matched"]["detail"]
    assert warned(read(file, known=titles, id_field="title")) == {}
    assert "leading zeros" in warned(read(file, known=["007", "008"]))["few_ids_matched"]["detail"]


@pytest.mark.parametrize(
    ("content", "options", "code", "line"),
    [
        ("", {}, "empty_file", None),
        ("id,title\n", {}, "header_only", None),
        ("id\n1\n2\n", {}, "too_few_fields", None),
        ("id,a,b\n1,x,y\n2,x\n3,x,y\n", {}, "short_line", 3),
        ("id,a\n1,x\n2,x, y\n3,x\n", {}, "long_line", 3),
        ('id,a\n1,"x\n2,y\n', {}, "unclosed_quote", 2),
        (",24,M\n2,53,F\n3,23,M\n", {}, "empty_id", 1),
        ("id,a\n" + "x" * 300 + ",1\n", {}, "id_too_long", 2),
        ("id,a\n1,x\n1,y\n", {"duplicates": "error"}, "duplicate_id", 3),
        ("id,a,a\n1,x,y\n", {}, "repeated_field", None),
        ('id,a\n1,"1,234"\n', {}, "ambiguous_decimal", None),
        (CSV, {"id_field": "film"}, "unknown_field", None),
        (CSV, {"names": list("abcde")}, "conflicting_options", None),
        (CSV, {"kinds": ["title:number"]}, "bad_value", 2),
        (CSV, {"limits": {"entries": 2}}, "too_many_entries", None),
        (delimited([range(2001)] * 2, ","), {}, "too_many_fields", None),
        (as_zip({"ratings.csv": "1,2,3\n", "movies.csv": CSV}), {}, "ambiguous_member", None),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n", {}, "unsupported_format", None),
        ('[{"id": 1, "a": 2},\n3]', {}, "bad_json", 2),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isidentifier() else "",
)
def test_a_bad_file_is_refused_with_its_cause(content, options, code, line):
    with pytest.raises(Refusal) as caught:
        read(content, **options)
    assert (caught.value.code, caught.value.line) == (code, line)


def test_one_tag_a_line_gives_each_id_all_its_tags():
    file = "movieId,tag\n1,funny\n1,dark\n2,dark\n3,long\n3,funny\n"
    tags = {"1": ["funny", "dark"], "2": ["dark"], "3": ["long", "funny"]}
    kind, cells = content_of(read(file).attributes)["tag"]
    assert kind == "tags" and all(set(cells[film]) == set(own) for film, own in tags.items())
    assert content_of(read(file, duplicates="last").attributes)["tag"][1]["1"] == ["dark"]


def test_bad_lines_can_be_skipped():
    reading = read("id,a\n1,x\n2\n,y\n3,x\n", on_bad_line="skip")
    assert (sorted(reading.attributes.ids.texts()), warned(reading)["bad_lines"]["count"]) == (["1", "3"], 2)
