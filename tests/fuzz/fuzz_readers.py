"""Coverage-guided fuzzing of the readers: any file gives a sound matrix or a clear refusal.

    python tests/fuzz/fuzz_readers.py CORPUS_FOLDER -max_total_time=600

An input's first byte picks the query options, and the rest is the file. An empty folder is seeded.
"""

import gzip
import io
import json
import sys
import tempfile
import zipfile
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np

OPTIONS = [
    {"layout": "grid"},
    {"layout": "triples"},
    {"header": True},
    {"header": False},
    {"on_bad_line": "skip"},
    {"on_bad_line": "skip", "layout": "grid", "id_field": "none"},
    {"decimal": ",", "missing": ["99", "x"]},
    {"delimiter": "space"},
    {"delimiter": "::", "on_bad_line": "skip"},
    {"id_field": "1", "ignore_fields": ["0"]},
    {"row_field": "1", "value_field": "0"},
    {"encoding": "utf-16"},
    {"format": "jsonl"},
    {"format": "mtx"},
    {"value_field": "none"},
    {"layout": "lists"},
    {"time_field": "3"},
    {"time_field": "0", "day_first": True, "on_bad_line": "skip"},
    {"time_field": "none"},
    {"layout": "table"},
    {"prefer": "table"},
    {"layout": "baskets"},
    {"missing": ["99"], "missing_fields": ["a"], "totals": "keep"},
]
# These go to `fill` instead.
FILLS = [{}, {"interval": 0.9, "on_bad_line": "skip"}, {"to": "csv", "id_field": "0"}, {"to": "xlsx"}]
TEXTS = [
    "userId,movieId,rating,timestamp\n1,10,4.5,964982703\n2,11,3,964982704\n",
    'sep=;\nA title;;\r\nUser-ID;ISBN;Book-Rating\r\n"a;b";007;4,5\r\n;;\r\n# note\r\nc;7;1.234,5\r\n',
    "user,item\n1,10\n1,10\n# note, more\n#tag,11\n",
    "ann,up,view,2024-01-02\nbob,heat,buy,2024-01-03\n",
    "1 10 11 12\n2 10\n3 11 12\n4\n",
    "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n",
    "user,item,rating,date\n1,2,3,01/02/2024 3:04 PM\n1,3,4,13/02/24\n2,2,1,\nTotal,,8,\n",
    "1\t2\t3\t2024-03-01T10:00:00.5+01:00\n1\t3\t4\tThu Mar 14 08:09:26 -0700 2024\n2\t2\t1\t1.7e12\n",
    "date,user,item,score,stars\n20240301,1,2,3,4\n20240302,1,3,,5\n",
    "1,1,2,0\n1,2,1,0\n2,1,3,0\n2,2,1,0\n3,1,1,0\n3,2,5,0\n4,1,7,0\n4,3,2,0\n",
    ",patient,test,result\n3,1,1,2.5\n7,1,2,4\n",
    "Source,WDI,\n\nLand,Code,2000,2001,2002,\nx,X,1.5,,3,\ny,Y,..,2,4,\n",
    "Start,ResponseId,Q1,Q2,Q3\nWhen,Who,Good?,Fast?,Near?\n2024-03-04,R1,1,,3\n2024-03-05,R2,2,4,\n",
    "1:\n7,2,2004-03-01\n8,5,2004-03-02\n2:\n7,1,2004-03-01\n",
    "2 0:1 12:1\n1.5 1:1 13:1\n",
    "1::10::5\n2::10::NA\n#3::4::1\n",
    '  1   2\t3\n% note\n "a b"  4  -1e2 \n',
    'a;b;c;note\r\n1,5; NA ;"x";"two\nlines"\r\n;2;;\r\n',
    '[{"a": 1.50, "b": null, "c": "x"}, {"b": 2}]',
    '{"a": {"0": 1, "1": null}, "c": {"0": null, "1": "x"}}',
    '{"columns": ["a", "c"], "index": [0, 1], "data": [[1, null], [null, "x"]]}',
    '[{"id": "u", "a": 1}, {}, 5, {"id": "v", "a": null, " a": 2}, {"id": "w", "b": 3}]',
    '["a", "b"]\n[1, null]\n[null, 2]\n',
    "name,a,b,c\nx,1,99,30\ny,2,99,41\nz,3,99\nw,4,2\nv,5,1,7\nTotal,15,300,78\n\n* note,,,\n",
    "Date;Time;a;b\n14/03/2004;18.00.00;2,6;-200\n14/03/2004;19.00.00;-200;1,5\n",
    "tea,rice,soap\nrice\nsoap,tea\nrice,tea,soap,milk\n",
    "1 7\n2 7 8\n3 7 8 9\n" * 3,
    "id,Q1,Rate,\n,Response,food,view\n1,(1.5),2.0-,3\n2,1,2,3\n",
    "user,item,liked,swipe\na,x,true,like\nb,x,No,Dislike\n",
    "a,x,100\na,y,200\nb,x,300\nb,y,50\nc,x,1\nc,y,2\nTotal,x,401\nTotal,y,252\n",
    ",a,b,c\nx,1,,3\ny,,2,\nz,,,\n",
    "country,2019,2020,2021\nx,1,2,3\ny,4,,6\n",
    "0.5\t1.5\t-1\t2\n\t\t\t\n0.1\t\t3\t4\n",
    '"user" "item" "rating"\n"1" "a" "b" 4\n"2" "c" "d" 5\n',
    'row,column,value,a2bas:escaped\n\'=a, "b",1,\n',
    '{"name": 1, "entries": [["a", 196.0, 4.5], [1, "b", null]]}',
    '{"user": "a", "item": 1, "rating": "4"}\n{"user": "\\ud83d", "item": [2], "rating": true}\n',
    "%%MatrixMarket matrix coordinate real symmetric\n% note\n3 3 2\n2 1 4.5\n3 3 1\n",
    "%%MatrixMarket matrix array integer skew-symmetric\n3 3\n1\n2\n3\n",
]


def seeds():
    files = [text.encode() for text in TEXTS]
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("ratings.csv", TEXTS[0])
    files += [
        TEXTS[1].encode("utf-16"),
        "é;ü;4\n".encode("cp1252"),
        gzip.compress(files[0]),
        archive.getvalue(),
    ]
    return [bytes([choice]) + file for file in files for choice in (255, *range(len(OPTIONS + FILLS)))]


@cache
def table_version():
    from core.matrix import Matrix
    from core.pipeline import train
    from core.recipe import TrainRecipe
    from core.run import Run
    from core.split import Data
    from core.table import fields_of

    columns = ["a", "b", "c=x", "c==y, z", "1", "rating"]
    lines = np.array([[n / 2, n % 3, n % 2, 1 - n % 2, n, -n] for n in range(12)])
    matrix = Matrix.from_codes(
        list("abcdefghijkl"), columns, *np.indices(lines.shape).reshape(2, -1), lines.ravel()
    )
    return train(Data(matrix, table=fields_of(columns, ["c"])), TrainRecipe(), run=Run(1)).versions[-1]


def numbers_in(path):
    """The finite numbers of a JSON file, each with the keys that lead to it."""

    def walk(value, keys):
        if isinstance(value, dict | list):
            for key, own in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(own, (*keys, key))
        elif isinstance(value, tuple):
            yield keys, value

    decoder = json.JSONDecoder(parse_int=tuple, parse_float=tuple)
    text, values = path.read_text("utf-8-sig").strip(), []
    while text:
        value, end = decoder.raw_decode(text)
        text, values = text[end:].strip(), [*values, value]
    return set(walk(values, ()))


def check_fill(data, folder, options):
    """Text with nothing to fill comes back byte for byte, and JSON keeps its numbers in their places."""
    from app.matrices.readers.refusal import Refusal
    from app.models.filling.options import FillOptions
    from app.models.filling.task import fill_file
    from app.settings import Settings

    settings, first, second = Settings(threads=1), folder / "upload", folder / "filled"
    first.write_bytes(data)
    try:
        report = fill_file(table_version(), first, FillOptions(**options), settings, second)
    except Refusal as refusal:
        assert refusal.status in (413, 422) and refusal.code and len(refusal.detail.encode()) > 10
        return
    assert second.stat().st_size and report.filled >= 0 and json.dumps(report.warnings)
    if (
        not (options or report.filled)
        and report.format == "delimited"
        and data[:2] not in (b"PK", b"\x1f\x8b")
    ):
        assert second.read_bytes() == data
    if report.format.startswith("json") and data.isascii() and b"\0" not in data and data[:2] != b"PK":
        assert numbers_in(first) <= numbers_in(second)


def check(data, folder):
    from app.matrices.readers.cells import clean_id
    from app.matrices.readers.options import ReadLimits, ReadOptions
    from app.matrices.readers.read import read_file
    from app.matrices.readers.refusal import Refusal
    from core.entries import NO_TIME

    choice = data[0] % 32 if data else 31
    if 0 <= choice - len(OPTIONS) < len(FILLS):
        return check_fill(data[1:], folder, FILLS[choice - len(OPTIONS)])
    options = ReadOptions(**(OPTIONS[choice] if choice < len(OPTIONS) else {}))
    (folder / "upload").write_bytes(data[1:])
    # A short line limit also makes for short pieces, so that their seams are tried.
    limits = ReadLimits(1 << 20, 100 if data and data[0] & 32 == 0 else 4096, 64, 10_000)
    try:
        reading = read_file(folder / "upload", options, limits, folder)
    except Refusal as refusal:
        assert refusal.status in (413, 422) and refusal.code and 10 < len(refusal.detail.encode()) < 20_000
        assert refusal.line is None or refusal.line >= 1
        return
    assert len(reading.rows) == len(reading.columns) == len(reading.values) > 0
    assert reading.values.dtype == np.float32 and np.isfinite(reading.values).all()
    if reading.times is not None:
        known = reading.times[reading.times != NO_TIME]
        assert reading.times.dtype == np.int64 and len(reading.times) == len(reading.values)
        assert len(known) and all(datetime(1970, 1, 1) + timedelta(milliseconds=int(time)) for time in known)
    for ids, codes, blank in (
        (reading.row_ids, reading.rows, reading.blank_rows),
        (reading.column_ids, reading.columns, reading.blank_columns),
    ):
        assert codes.dtype == np.int32 and codes.min() >= 0 and len(set(ids)) == len(ids)
        used = np.append(reading.rows, reading.columns) if reading.symmetric else codes
        assert {ids[code] for code in used} == set(ids) - set(blank) or (reading.symmetric and blank)
        assert all(text and text == clean_id(text) and "\0" not in text for text in ids)
    told = json.dumps(
        [reading.read_as, reading.warnings, reading.corner], ensure_ascii=False, allow_nan=False
    )
    assert "\0" not in (reading.corner or "") and told.encode()


def main():
    import atheris

    # Libraries first, so that only our own code is instrumented.
    for library in ("fastexcel", "pyarrow.csv", "pyarrow.compute", "pydantic", "scipy.io", "clevercsv"):
        __import__(library)
    # numba cannot compile instrumented bytecode, so these are fuzzed without coverage.
    __import__("app.matrices.readers.formats.plain_lines")
    __import__("app.matrices.readers.ids")
    __import__("app.matrices.revisions.summary")
    with atheris.instrument_imports(include=["app"]):
        __import__("app.matrices.readers.read")
        __import__("app.models.filling.task")
    corpus = Path(sys.argv[1])
    corpus.mkdir(exist_ok=True)
    if not any(corpus.iterdir()):
        for number, seed in enumerate(seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup([*sys.argv, "-max_len=600"], lambda data: check(data, Path(folder)))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
