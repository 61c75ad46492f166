import csv
import io
from pathlib import Path

import pytest

from app.cli import pairs


@pytest.fixture(scope="module")
def expected(model, sqlite_client):
    body = {"rows": ["r1", "r2"], "columns": ["c3", "c4"]}
    return pytest.approx(sqlite_client.post(f"/v1/models/{model}/predict", json=body).json()["values"])


@pytest.mark.parametrize(
    ("content", "delimiter", "flags"),
    [
        (b"r1,c3\nr2,c4\n", ",", ""),
        (b"r1,c3,note\n\nr2,c4\n", ",", ""),
        (b"userId,movieId\r\nr1,c3\r\nr2,c4", ",", ""),
        (b"\xef\xbb\xbfItem ID;note;User ID\nc3;a, b;r1\nc4;c, d;r2\n;;\n", ";", ""),
        (b"item,who\nc3,r1\nc4,r2\n", ",", ""),
        ("row\tcolumn\nr1\tc3\nr2\tc4\n".encode("utf-16"), "\t", ""),
        (b'r1,c3,"a;b"\nr2,c4,"c;d"\n', ",", ""),
        (b"who,what\nr1,c3\nr2,c4\n", ",", "--header"),
        (b"sep=;\nOur pairs\nwho;what\nr1;c3\n# a note\nr2;c4\n", ";", ""),
        (b"n,what,who\n1,c3,r1\n2,c4,r2\n", ",", "--row-field who --column-field what"),
        (b"\xe9,c3,r1\n2,c4,r2\n", ",", "--row-field 2 --column-field 1 --encoding cp1252"),
    ],
)
def test_a_file_of_pairs_comes_back_with_predictions(a2bas, model, expected, content, delimiter, flags):
    Path("pairs.csv").write_bytes(content)
    out = a2bas("predict", model, "--pairs", "pairs.csv", *flags.split()).out
    lines = list(csv.reader(io.StringIO(out), delimiter=delimiter))
    assert len({len(line) for line in lines}) == 1
    assert [float(line[-2]) for line in lines[-2:]] == expected
    assert [line[-2:] for line in lines[:-2]] in ([], [["prediction", "basis"]])


def test_a_long_file_keeps_its_order_across_batches_and_can_be_filled_in_place(a2bas, model, monkeypatch):
    monkeypatch.setattr(pairs, "PAIRS_PER_REQUEST", 7)
    Path("pairs.csv").write_text("row,column\n" + "".join(f"r{n},c1\n" for n in range(32)))
    ran = a2bas("predict", model, "--pairs", "pairs.csv", "-o", "pairs.csv", "--interval", 0.9)
    lines = list(csv.DictReader(Path("pairs.csv").read_text().splitlines()))
    assert [line["row"] for line in lines] == [f"r{n}" for n in range(32)]
    assert [line["basis"] for line in lines] == ["factors"] * 30 + ["column_bias"] * 2
    assert all(float(line["lower"]) <= float(line["prediction"]) <= float(line["upper"]) for line in lines)
    assert "Predicted 32 pairs with version 1; 2 had an id" in ran.err


def test_json_gives_the_ids_beside_the_values(a2bas, model, expected):
    Path("pairs.csv").write_text("r1,c3\nr2,c4\n")
    answer = a2bas("predict", model, "--pairs", "pairs.csv", "--json").json
    assert (answer["rows"], answer["values"]) == (["r1", "r2"], expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"row,column\n", "no entries"),
        (b"who,what\nann,tea\n", "--no-header"),
        (b"user,a,b\nr1,c3,x\n", "--column-field"),
        (b"r1,c3\nr2\n", "Line 2 lacks"),
        (b"r1,c3\nr2,c4,5\nr3,c4\n", "Line 2 has 3 fields"),
        (b'r1,c3\n"r2,c4\n', "not closed"),
        ("r1,c3\n".encode("utf-16-le"), "--encoding"),
    ],
)
def test_a_bad_file_is_refused_and_the_output_is_left_as_it_was(a2bas, model, content, cause):
    Path("pairs.csv").write_bytes(content)
    Path("out.csv").write_text("precious")
    assert cause in a2bas("predict", model, "--pairs", "pairs.csv", "-o", "out.csv", expect=1).err
    assert Path("out.csv").read_text() == "precious"
    assert sorted(path.name for path in Path().iterdir()) == ["out.csv", "pairs.csv"]
