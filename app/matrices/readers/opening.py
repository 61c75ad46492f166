"""Unwrapping a file, and telling its format by its content."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.formats.json_entries import looks_like_json
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.text.encoding import as_utf8
from app.matrices.readers.unwrap import head_of, unwrap

_BINARY = {"parquet": rb"PAR1[\x00-\x1f]", "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff"}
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
