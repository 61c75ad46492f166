"""Any text file as UTF-8 with no byte-order mark, so that the parsers know one encoding."""

import codecs
import os
from collections.abc import Iterator
from pathlib import Path

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import Refusal, at_line
from app.matrices.readers.unwrap import head_of

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROLS = bytes([*range(1, 9), *range(14, 26)])


def as_utf8(path: Path, scratch: Path, context: Context) -> Path:
    head = head_of(path)
    encoding = context.options.encoding or _evident_encoding(head)
    if encoding is None:
        if len(head) - len(head.translate(None, _CONTROLS)) > max(8, len(head) // 20):
            raise _binary()
        if _is_utf8(path):
            context.read_as["encoding"] = "utf-8"
            return path
        encoding = "windows-1252"
        context.warn(
            "encoding_guessed",
            "The file is not UTF-8, so it was read as Windows-1252. If words look wrong, set `encoding`.",
        )
    context.read_as["encoding"] = encoding
    target = scratch / "utf-8"
    _transcode(path, target, encoding)
    return target


def _binary() -> Refusal:
    return Refusal(
        "unsupported_format",
        "The file is binary data in no known format. Send delimited text, JSON, Matrix Market, Parquet, "
        "Arrow, xlsx or SciPy npz; if it is text, set `encoding`.",
    )


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero half of each digit and delimiter.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) * 4 < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _blocks(path: Path) -> Iterator[bytes]:
    """The file's bytes, then an empty block to flush a decoder."""
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            yield block
    yield b""


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    valid = invalid = 0
    for block in _blocks(path):
        if b"\0" in block:
            raise _binary()
        if not block.isascii() or decoder.getstate()[0]:
            text = decoder.decode(block, final=not block)
            strays = len(text.encode(errors="replace")) - len(text.encode(errors="ignore"))
            invalid += strays
            valid += len(text) - len(text.encode("ascii", "ignore")) - strays
    # Windows-1252 text forms a UTF-8 sequence only by rare accident.
    if invalid and valid * 10 > invalid:
        _transcode(path, None, "utf-8")
    return not invalid


def _transcode(path: Path, target: Path | None, encoding: str) -> None:
    """Copy as UTF-8; with no target, only find the first line that is not in this encoding."""
    decoder = codecs.getincrementaldecoder(encoding)()
    done = 0
    with open(target or os.devnull, "wb") as file:
        for block in _blocks(path):
            try:
                data = decoder.decode(block, final=not block).encode()
            except UnicodeError as error:
                reached = done + (error.start if isinstance(error, UnicodeDecodeError) else 0)
                cause = f"the text is not valid {encoding}, or mixes encodings. Set `encoding`."
                raise at_line("bad_encoding", cause, _line_at(path, reached, encoding)) from error
            if b"\0" in data:
                raise _binary()
            file.write(data if done else data.removeprefix(codecs.BOM_UTF8))
            done += len(block)


def _line_at(path: Path, offset: int, encoding: str) -> int:
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    feeds = returns = 0
    for block in _blocks(path):
        try:
            text = decoder.decode(block[:offset])
        except UnicodeError:
            break
        feeds, returns = feeds + text.count("\n"), returns + text.count("\r")
        if (offset := offset - len(block)) <= 0:
            break
    return (feeds or returns) + 1
