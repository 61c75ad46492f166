"""From a file's bytes to a source of records: unpack it, tell its format by its content, and decode it."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import webencodings
from chardetng_py import EncodingDetector

from app.matrices.readers.context import Context
from app.matrices.readers.formats.columnar import ColumnarSource
from app.matrices.readers.formats.delimited import DelimitedSource
from app.matrices.readers.formats.json_text import JSON_START, JsonSource
from app.matrices.readers.formats.workbook import WorkbookSource
from app.matrices.readers.refusal import Refusal, at_line
from app.matrices.readers.table import Source
from app.matrices.readers.unpack import head_of, unpack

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
_MATRIX_MARKET = re.compile(rb"(?i)\s*(%%?\s*matrix\s*market\b|%%\S* +matrix +(coordinate|array)\b)")
_SEND = "Send delimited text, JSON, Parquet, Arrow or xlsx"


@contextmanager
def opened(path: Path, context: Context, scratch: Path | None = None) -> Iterator[Path]:
    """The file unpacked and, if it is text, as UTF-8 with no mark. By then `read_as` has its format."""
    try:
        with TemporaryDirectory(dir=scratch, prefix="a2bas-read-") as folder:
            yield _plain(Path(path), Path(folder), context)
    except MemoryError as error:
        detail = "Reading the file takes more memory than there is (A2BAS_MAX_MEMORY_BYTES)."
        raise Refusal("too_many_entries", detail, status=413) from error
    finally:
        pa.default_memory_pool().release_unused()


def source_of(plain: Path, context: Context) -> Source:
    match context.read_as["format"]:
        case "delimited":
            return DelimitedSource(plain, context)
        case "json" | "jsonl":
            return JsonSource(plain, context)
        case "parquet" | "arrow":
            return ColumnarSource(plain, context)
        case "xlsx":
            return WorkbookSource(plain, context)
    raise Refusal("unsupported_format", f"The file holds a matrix, not a table. {_SEND}.")


def _plain(path: Path, scratch: Path, context: Context) -> Path:
    path, name = unpack(path, scratch, context)
    head, asked = head_of(path), context.options.format
    name = name or next((each for each, magic in _BINARY.items() if re.match(magic, head)), None)
    if name is None:
        for kind in (kind for kind, magic in _FOREIGN.items() if re.match(magic, head)):
            raise Refusal("unsupported_format", f"The file is {kind}. {_SEND}.")
        head = head_of(path := _as_utf8(path, scratch / "utf-8", context))
        name = "mtx" if _MATRIX_MARKET.match(head) else "json" if JSON_START.match(head) else "delimited"
        name = asked if asked in ("delimited", "json", "jsonl", "mtx") else name
    if asked not in (None, name):
        raise Refusal("wrong_format", f"`format` is {asked}, but the file's content is {name}.")
    context.read_as["format"] = name
    return path


def _as_utf8(path: Path, target: Path, context: Context) -> Path:
    """Decode as Firefox does: chardetng names the encoding, and a byte-order mark overrules it."""
    # ASCII is the same in every encoding that chardetng knows, and it takes a second over 100 MB of that.
    sample = next((block for block in _blocks(path) if b"\0" in block or not block.isascii()), b"")
    if not (encoding := context.options.encoding):
        (detector := EncodingDetector()).feed(sample, last=False)
        guess = detector.guess(tld=None, allow_utf8=True)
        encoding = webencodings.decode(head_of(path, 3), guess)[1].codec_info.name
    context.read_as["encoding"] = encoding
    if not sample and not context.options.encoding:
        return path
    line = 1
    with target.open("wb") as file:
        try:
            for text in codecs.iterdecode(_blocks(path), encoding):
                if "\0" in text:
                    detail = (
                        f"The file is binary data in no known format. {_SEND}; if it is text, set `encoding`."
                    )
                    raise Refusal("unsupported_format", detail)
                file.write((text if file.tell() else text.removeprefix("\ufeff")).encode())
                line += text.count("\n")
        except UnicodeError as error:
            line += error.object[: error.start].count(b"\n") if isinstance(error, UnicodeDecodeError) else 0
            cause = f"the text is not valid {encoding}, or mixes encodings. Set `encoding`."
            raise at_line("bad_encoding", cause, line) from error
    return target


def _blocks(path: Path) -> Iterator[bytes]:
    """About 256 KB at a time, each ending with a line so that no character of the sample is cut."""
    with path.open("rb") as file:
        for block in iter(partial(file.read, 1 << 18), b""):
            yield block + file.readline(1 << 18)
