"""From a file to its entries: unwrap it, tell its format by its content, and hand it to that reader."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.formats.columnar import read_arrow, read_parquet
from app.matrices.readers.formats.delimited import read_delimited
from app.matrices.readers.formats.json_entries import looks_like_json, read_json
from app.matrices.readers.formats.matrix_market import read_matrix_market
from app.matrices.readers.formats.npz import read_npz
from app.matrices.readers.formats.xlsx import read_xlsx
from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.result import COUNTS_MARK, Reading
from app.matrices.readers.text.encoding import as_utf8
from app.matrices.readers.text.numbers import OtherDecimal
from app.matrices.readers.unwrap import head_of, unwrap

_READERS: dict[str, Callable[[Path, Context], Reading]] = {
    "delimited": read_delimited,
    "json": read_json,
    "jsonl": read_json,
    "mtx": read_matrix_market,
    "parquet": read_parquet,
    "arrow": read_arrow,
    "xlsx": read_xlsx,
    "npz": read_npz,
}
_BINARY = {"parquet": rb"PAR1[\x00-\x1f]", "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff"}
_NEVER_DETECTED = {"missing", "ignore_fields", "day_first", "duplicates", "on_bad_line"}
_FOREIGN = {
    "a PDF": rb"%PDF-\d",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a.{0,8}\0",
    "an old or password-protected Office file (save it as plain xlsx)": rb"\xd0\xcf\x11\xe0",
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)",
    "a Python pickle, which is never loaded": rb"\x80[\x02-\x05]",
    "a NumPy .npy array (save it with scipy.sparse.save_npz)": rb"\x93NUMPY",
    "an HDF5 or MATLAB file": rb"\x89HDF|MATLAB \d\.\d MAT",
    "an SQLite database": rb"SQLite format 3",
    "a tar, 7z or RAR archive (use zip or gzip)": rb"(?s).{257}ustar[\0 ][0 ][0\0]|7z\xbc\xaf|Rar!\x1a",
}


def read_file(path: Path, options: ReadOptions, limits: ReadLimits, scratch: Path | None = None) -> Reading:
    """Read a matrix, or raise a Refusal. Unpacked copies go under `scratch`, and are removed."""
    context = Context(options, limits, {"format": None})
    try:
        with opened(path, context, scratch) as plain:
            reading = _READERS[context.read_as["format"]](plain, context)
    except OtherDecimal as other:
        return read_file(path, options.model_copy(update={"decimal": other.decimal}), limits, scratch)
    if not len(reading.values):
        raise context.nothing_read()
    reading.kind = context.kind
    if reading.kind == "interactions":
        _check_counts(reading.values)
    given = options.model_dump(include=_NEVER_DETECTED, exclude_defaults=True)
    reading.read_as, reading.warnings = context.read_as | given, context.warnings()
    return reading


@contextmanager
def opened(path: Path, context: Context, scratch: Path | None) -> Iterator[Path]:
    """The file unpacked and, if it is text, as UTF-8. By then `read_as` has its format."""
    try:
        with TemporaryDirectory(dir=scratch, prefix="a2bas-read-") as folder:
            yield _plain(Path(path), Path(folder), context)
    except MemoryError as error:
        detail = "Reading the file takes more memory than there is (A2BAS_MAX_MEMORY_BYTES)."
        raise Refusal("too_many_entries", detail, status=413) from error
    finally:
        pa.default_memory_pool().release_unused()


def _check_counts(counts: np.ndarray) -> None:
    if (bad := (counts < 1) | (counts != np.floor(counts))).any():
        raise Refusal(
            "bad_value",
            f"The file is marked {COUNTS_MARK}, so its values are counts, and {counts[bad.argmax()]:g} is "
            "not a whole number from 1 up. Remove the mark to upload them as values.",
        )


def _plain(path: Path, scratch: Path, context: Context) -> Path:
    path, name = unwrap(path, scratch, context)
    head = head_of(path)
    if not head:
        raise Refusal("empty_file", "The file is empty.")
    name = name or next((each for each, magic in _BINARY.items() if re.match(magic, head)), None)
    asked = context.options.format
    if name is None:
        for kind, magic in _FOREIGN.items():
            if re.match(magic, head):
                raise Refusal("unsupported_format", f"The file is {kind}. Send {context.formats}.")
        path = as_utf8(path, scratch, context)
        name = asked if asked in ("delimited", "json", "jsonl", "mtx") else _text_format(head_of(path))
    if asked not in (None, name):
        raise Refusal("wrong_format", f"`format` is {asked}, but the file's content is {name}.")
    context.read_as["format"] = name
    return path


def _text_format(head: bytes) -> str:
    if re.match(rb"(?i)\s*(%%?\s*matrix\s*market\b|%%\S* +matrix +(coordinate|array)\b)", head):
        return "mtx"
    return "json" if looks_like_json(head) else "delimited"
