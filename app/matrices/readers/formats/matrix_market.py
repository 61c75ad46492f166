"""Matrix Market. SciPy reads the header and Arrow the body: SciPy takes `4,5` and `4.5x` for 4 and 4.5."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from app.matrices.readers.context import Context, Fault, wrong_width
from app.matrices.readers.gathering.id_codes import Growing
from app.matrices.readers.gathering.indexed import indexed_reading
from app.matrices.readers.refusal import Refusal, at_line, shown
from app.matrices.readers.result import COUNTS_MARK, Reading
from app.matrices.readers.text.lines import Dialect, count_lines, pieces, tidy
from app.matrices.readers.text.numbers import Numbers, describe_bad_value

_FILLED_LINE = re.compile(rb"[^\r\n \t][^\r\n]*")
_SPACES = Dialect(" ")

Part = tuple[int, bytes]


@dataclass(frozen=True)
class _Header:
    height: int
    width: int
    count: int  # of the lines of entries
    coordinate: bool
    symmetry: str
    pattern: bool  # whether the lines are positions with no values


def read_matrix_market(path: Path, context: Context) -> Reading:
    parts = pieces(path, context.limits.line_bytes)
    header, rest = _read_header(parts, context)
    if header.pattern:
        context.kind = "interactions"
    layout = "pairs" if header.pattern else "triples"
    context.read_as |= {"layout": layout, "symmetry": header.symmetry, "index_base": 1}
    numbers = Numbers(context)
    index = np.int32 if max(header.height, header.width) < 2**31 else np.int64
    found = [Growing(index), Growing(index), Growing(np.float32)]
    count = 0
    for line, piece in chain([rest], parts):
        arrays = _parse(piece, header, numbers) or _parse_lines(line, piece, header, numbers, context)
        for gathered, array in zip(found, arrays, strict=True):
            gathered.extend(array)
        if (count := count + len(arrays[2])) > header.count:
            raise Refusal(
                "bad_matrix_market", f"There are more entries than the {header.count} of the header."
            )
    if count < header.count:
        detail = f"The file is cut off: its header gives {header.count} entries, and it has {count}."
        raise Refusal("damaged_file", detail)
    rows, columns, values = (each.array for each in found)
    if not header.coordinate:
        rows, columns, values = _array_positions(header, values)
    if header.symmetry != "general":
        off = rows != columns
        mirrored = 0 - values[off] if header.symmetry == "skew-symmetric" else values[off]
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirrored)
    return indexed_reading(rows, columns, values, context)


def _read_header(parts: Iterator[Part], context: Context) -> tuple[_Header, Part]:
    banner = b""
    for line, piece in parts:
        for match in _FILLED_LINE.finditer(piece):
            if not banner:
                banner = match[0]
            elif match[0].strip() == f"% {COUNTS_MARK}".encode():
                context.kind = "interactions"
            elif not match[0].startswith(b"%"):
                line += count_lines(piece[: match.end()])
                return _parse_header(banner, match[0], line, context), (line, piece[match.end() :])
    raise Refusal("bad_matrix_market", "The Matrix Market file is cut off before its line of sizes.")


def _parse_header(banner: bytes, sizes: bytes, line: int, context: Context) -> _Header:
    from scipy.io import mminfo  # a fifth of a second, which other formats need not wait for

    words = banner.lower().split()
    for word, reason in (
        (b"complex", "values must be real"),
        (b"vector", "send a matrix"),
    ):
        if word in words:
            raise at_line("unsupported_format", f"this is a Matrix Market {word.decode()} file: {reason}.", 1)
    try:
        height, width, count, layout, field, symmetry = mminfo(
            io.BytesIO(b"%s\n%s\n" % (banner[:999], sizes[:999]))
        )
    except (ValueError, OverflowError) as error:
        at = 1 if str(error).startswith("Line 1:") else line
        cause = shown(re.sub(r"^Line \d+: ", "", str(error)))
        raise at_line("bad_matrix_market", f"the Matrix Market header is invalid: {cause}.", at) from error
    coordinate = layout == "coordinate"
    pattern = field == "pattern"
    if pattern and (not coordinate or symmetry == "skew-symmetric"):
        raise at_line("bad_matrix_market", "a pattern cannot be an array, or skew-symmetric.", 1)
    if len(sizes.split()) != 2 + coordinate or not all(map(bytes.isdigit, sizes.split())):
        cause = f"expected {2 + coordinate} sizes, and found {shown(sizes.decode())}."
        raise at_line("bad_matrix_market", cause, line)
    if symmetry != "general" and height != width:
        raise at_line("bad_matrix_market", f"a {symmetry} matrix must be square.", line)
    context.check_entries(count if coordinate else height * width)
    if not coordinate:
        below = height * (height - 1) // 2
        count = {"general": height * width, "skew-symmetric": below}.get(symmetry, below + height)
    if not count:
        raise Refusal("header_only", "The Matrix Market file has a header and no entries.")
    return _Header(height, width, count, coordinate, symmetry, pattern)


def _parse(piece: bytes, header: _Header, numbers: Numbers) -> list[np.ndarray] | None:
    """Rows, columns and values; None if any line needs a closer look."""
    types = {"row": pa.int64(), "column": pa.int64()} if header.coordinate else {}
    if not header.pattern:
        types["value"] = pa.float64()
    if b"x" in piece or b"X" in piece or not piece.strip():  # Arrow would take 0x10 for an index
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(tidy(piece, _SPACES)),
            arrow_csv.ReadOptions(column_names=list(types)),
            arrow_csv.ParseOptions(delimiter=" ", quote_char=False),
            arrow_csv.ConvertOptions(column_types=types, null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    values = (
        np.ones(len(table), np.float32) if header.pattern else numbers.finished(table["value"].to_numpy())
    )
    indices = [table[name].to_numpy() for name in types if name != "value"]
    sides = zip(indices, (header.height, header.width), strict=False)
    if np.isinf(values).any() or any(((each < 1) | (each > side)).any() for each, side in sides):
        return None
    return [*(indices or [np.empty(0, np.int64)] * 2), values]


def _parse_lines(
    line: int, piece: bytes, header: _Header, numbers: Numbers, context: Context
) -> list[np.ndarray]:
    width = 2 * header.coordinate + (not header.pattern)
    lines = [(at, text.decode()) for at, text in enumerate(piece.splitlines(), line) if text.strip()]
    lines = [(at, text) for at, text in lines if not text.lstrip().startswith("%")]
    rows = [text.split(maxsplit=9) or [text] for _, text in lines]
    if header.pattern:
        values = np.ones(len(rows), np.float32)
    else:
        values = numbers.parse(pa.array([cells[-1].replace("D", "e") for cells in rows], pa.string()))
    indices = np.ones((2, len(rows) if header.coordinate else 0), np.int64)
    for at, cells in enumerate(rows):
        fault = None
        if len(cells) != width:
            fault = wrong_width(at, len(cells), width)
        elif np.isinf(values[at]) or "," in cells[-1]:
            fault = Fault(at, "bad_value", describe_bad_value(cells[-1]))
        elif header.coordinate:
            for side, (name, size) in enumerate((("row", header.height), ("column", header.width))):
                if re.fullmatch(r"\+?[0-9]{1,19}", cells[side]) and 1 <= int(cells[side]) <= size:
                    indices[side, at] = int(cells[side])
                else:
                    cause = f"the {name} index {shown(cells[side])} is not from 1 to {size}."
                    fault = fault or Fault(at, "bad_index", cause)
        if fault:
            context.reject(fault, lines.__getitem__)
            values[at] = np.inf  # holds its place in an array, and is dropped at the end
    return [indices[0], indices[1], values]


def _array_positions(header: _Header, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An array runs down each column; a symmetric one gives only its lower triangle."""
    if header.symmetry == "general":
        columns, rows = np.divmod(np.arange(len(values)), header.height)
        return rows + 1, columns + 1, values
    skew = header.symmetry == "skew-symmetric"
    columns, rows = np.triu_indices(header.height, int(skew))
    if skew:
        diagonal = np.arange(header.height)
        rows, columns = np.append(rows, diagonal), np.append(columns, diagonal)
        values = np.append(values, np.zeros(header.height, np.float32))
    return rows + 1, columns + 1, values
