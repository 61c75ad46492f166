import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

from tests.matrices.readers.files import as_npz, as_parquet, as_xlsx, as_zip, entries, read, refused

# RLIMIT_DATA counts all that a process may write to, and leaves out the libraries' code.
CAPPED_READER = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.read import read_file
from app.matrices.readers.refusal import Refusal
codes = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        read_file(path, ReadOptions(), ReadLimits(64 << 20, 16 << 20, 256, 10**7))
    except Refusal as refusal:
        assert not isinstance(refusal.__cause__, MemoryError), path
        codes[path.name] = refusal.code
print(json.dumps(codes))
"""


def npz_claiming(count):
    with zipfile.ZipFile(io.BytesIO(as_npz(format="coo", shape=[2, 2], row=[0], col=[0]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (count,)})
    return as_zip(members | {"data.npy": header.getvalue()})


def sheet_with_a_far_cell():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory cap")
def test_files_past_a_limit_are_refused_under_a_memory_cap_of_one_gigabyte(tmp_path):
    megabyte = gzip.compress(b"1,2,3\n" * 175_000)
    banner = b"%%MatrixMarket matrix "
    files = {
        "gzip of 10 GB": (megabyte * 10_000, "unpacked_too_large"),
        "zip": (as_zip({"ratings.csv": bytes(65 << 20)}), "unpacked_too_large"),
        "endless line": (b"1,2,3\n" + b"a" * (40 << 20), "line_too_long"),
        "endless fields": (b"12," * (5 << 20), "too_many_fields"),
        "endless quote": (b'1,2,3\n"' + b"1,2,3\n" * (4 << 20), "unclosed_quote"),
        "endless JSON": (b'[["' + b"a" * (40 << 20), "bad_json"),
        "deep JSON": (b"[" * (1 << 20), "bad_json"),
        "endless JSON entry": (b"[[" + b"[]," * (12 << 20), "too_many_entries"),
        "coordinates": (banner + b"coordinate real general\n9 9 1000000000000\n1 1 1\n", "too_many_entries"),
        "array": (banner + b"array real general\n1000000 1000000\n1\n", "too_many_entries"),
        "npz": (npz_claiming(10**12), "too_many_entries"),
        "xlsx": (sheet_with_a_far_cell(), "too_many_entries"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    done = subprocess.run([sys.executable, "-c", CAPPED_READER, tmp_path], capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout) == {name: code for name, (_, code) in files.items()}


@pytest.mark.parametrize(
    "content",
    [
        "a,x,1\n" * 11,
        ",a,b,c\n" + "".join(f"u{n},1,2,3\n" for n in range(4)),
        json.dumps([["a", "x", 1]] * 11),
        as_parquet({"row": range(11), "column": range(11), "value": range(11)}),
        as_xlsx([["a", "x", 1]] * 11),
    ],
    ids=["triples", "grid", "json", "parquet", "xlsx"],
)
def test_more_entries_than_memory_holds_are_refused(content):
    refusal = refused(content, {"entries": 10})
    assert (refusal.status, refusal.code) == (413, "too_many_entries")


def test_a_limit_is_refused_by_its_name_and_value():
    text = "a,x,1\n" + "é" * 129 + ",x,2\n"
    assert refused(text).line == 2 and "256 bytes (A2BAS_MAX_ID_BYTES)" in refused(text).detail
    assert "100 bytes (A2BAS_MAX_LINE_BYTES)" in refused(text, {"line_bytes": 100}).detail
    assert (
        "9 bytes (A2BAS_MAX_UNPACKED_BYTES)"
        in refused(gzip.compress(text.encode()), {"unpacked_bytes": 9}).detail
    )


def test_a_vast_shape_with_few_entries_is_no_burden():
    text = f"%%MatrixMarket matrix coordinate real general\n{10**12} {10**12} 1\n{10**12} 1 4\n"
    assert entries(read(text)) == [(str(10**12), "1", 4)]
