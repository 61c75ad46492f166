"""Two forms of text that become plain triples, line for line: the Netflix Prize's blocks, and libFM's."""

import re
from collections.abc import Callable, Iterator

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import Refusal

# Runs of whole lines, each with the number of its first.
Pieces = Iterator[tuple[int, bytes]]

_BLOCKS = re.compile(rb"\s*(\d{1,18}:\s*[\r\n])+\d+(,[\d.]+)?(,\d{4}-\d\d-\d\d)?[\r\n]")
_BLOCK_START = re.compile(rb"(?<![^\r\n])(\d{1,18}): *(?=[\r\n])")
_FIRST_CELL = re.compile(rb"(?<![^\r\n])[^,\r\n]+")
_FEATURES = re.compile(
    rb"(?:\s*#[^\r\n]*[\r\n])*+\s*([-+]?[\d.]+(?:[ \t]+qid:\d+)?(?:[ \t]+\d+:[-+\d.eE]+)+)[ \t]*[\r\n]"
)
_ONE_HOT = re.compile(
    rb"(?<![^\r\n])[ \t]*([^\s#]+)[ \t]+(\d+):1(?:\.0*)?[ \t]+(\d+):1(?:\.0*)?[ \t]*(?=[\r\n])"
)


def find_rewrite(start: bytes, context: Context) -> Callable[[Pieces], Pieces] | None:
    """How to make the file's lines into fields between commas, if it has one of these forms."""
    options = context.options
    if options.layout not in (None, "triples") or options.asks_grid or options.delimiter or options.header:
        return None
    if _BLOCKS.match(start):
        context.read_as["rewritten_from"] = "netflix"
        return _of_blocks
    if not (features := _FEATURES.match(start)) or options.asks_interactions:
        return None
    if not _ONE_HOT.match(features[1] + b"\n"):
        raise Refusal(
            "unsupported_format",
            "The file is in libFM or LIBSVM format, which is read only where each line is a value and "
            "two features of 1, the row and the column. Send the entries as triples.",
        )
    context.read_as["rewritten_from"] = "libfm"
    return lambda pieces: ((line, _ONE_HOT.sub(rb"\2,\3,\1", piece)) for line, piece in pieces)


def _of_blocks(pieces: Pieces) -> Pieces:
    """`7:` heads the lines of column 7, and each of them begins with its row."""
    column = b""
    for line, piece in pieces:
        parts = [column, *_BLOCK_START.split(piece)]
        column = parts[-2]
        blocks = zip(parts[::2], parts[1::2], strict=True)
        yield line, b"".join(_FIRST_CELL.sub(rb"\g<0>," + each, lines) for each, lines in blocks)
