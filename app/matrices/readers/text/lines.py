"""Text cut into pieces of whole records, each reshaped so that a CSV parser can take it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from app.matrices.readers.refusal import Refusal, at_line, line_too_long

PIECE_BYTES = 1 << 20
MOST_FIELDS = 1 << 20
# Parsers split on one character, so this one stands in for `::`.
_STAND_IN = "\x1f"
_LINE_END = re.compile(rb"[\r\n]")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str = '"'
    spaces_round_quotes: bool = False

    @property
    def separator(self) -> str:
        """What divides fields in a piece that has been through `tidy`."""
        return _STAND_IN if self.delimiter == "::" else self.delimiter

    def restore(self, text: str) -> str:
        return text.replace(_STAND_IN, "::") if self.delimiter == "::" else text


def count_lines(data: bytes) -> int:
    array = np.frombuffer(data, np.uint8)
    feeds = array == 10
    if b"\r" not in data:
        return int(np.count_nonzero(feeds))
    returns = array == 13
    returns[:-1] &= ~feeds[1:]
    return int(np.count_nonzero(feeds) + np.count_nonzero(returns))


def pieces(path: Path, line_bytes: int, dialect: Dialect | None = None) -> Iterator[tuple[int, bytes]]:
    """Each piece with the number of its first line. With no dialect, quotes mean nothing."""
    line, rest = 1, b""
    with path.open("rb") as file:
        # No block is longer than the limit, so a line that is must begin in `rest`.
        while block := file.read(_to_line_end(file, min(PIECE_BYTES, line_bytes))):
            if block.endswith(b"\r") and file.peek(1)[:1] == b"\n":
                block += file.read(1)
            data = rest + block
            ends = [at for at in (data.find(b"\n"), data.find(b"\r")) if at >= 0]
            if min(ends, default=len(data)) > line_bytes:
                raise line_too_long(line_bytes, line)
            cut = data.rfind(b"\n") + 1
            cut = max(cut, data.rfind(b"\r", cut) + 1)
            if dialect:
                cut = _record_end(data, cut, dialect)
            piece, rest = data[:cut], data[cut:]
            if piece:
                yield line, piece
                line += count_lines(piece)
            if len(rest) > line_bytes:
                raise _unclosed(line) if _LINE_END.search(rest) else line_too_long(line_bytes, line)
    # Old DOS programs end a file with Ctrl-Z.
    if rest := rest.removesuffix(b"\x1a"):
        rest += b"\n"
        if dialect and _record_end(rest, len(rest), dialect) < len(rest):
            raise _unclosed(line)
        yield line, rest


def _to_line_end(file: BinaryIO, size: int) -> int:
    """Up to `size` bytes, ending with a line if one ends near there. That saves copying the block twice."""
    here, window = file.tell(), min(size, 512)
    file.seek(here + size - window)
    found = file.read(window).rfind(b"\n")
    file.seek(here)
    return size if found < 0 else size - window + found + 1


def check_fields(piece: bytes, separator: str, line: int) -> None:
    """Refuse a line of so many fields that splitting it would take gigabytes."""
    if piece.count(separator.encode()) >= MOST_FIELDS:
        for match in re.finditer(rb"(?:^|[\r\n])([^\r\n]{%d,})" % MOST_FIELDS, piece):
            if match[1].count(separator.encode()) >= MOST_FIELDS:
                raise too_many_fields(line + count_lines(piece[: match.start(1)]))


def too_many_fields(line: int) -> Refusal:
    return at_line("too_many_fields", f"a record has more than {MOST_FIELDS} fields. Send triples.", line)


def _unclosed(line: int) -> Refusal:
    return at_line("unclosed_quote", "a quote opens here and is not closed.", line)


def _field_starts(dialect: Dialect) -> bytes:
    blanks = " \t" if dialect.delimiter == " " else " " * dialect.spaces_round_quotes
    return f"\r\n{dialect.separator}{blanks}".encode()


def _record_end(data: bytes, cut: int, dialect: Dialect) -> int:
    """The last line end at or before `cut` that is outside quotes."""
    quote = dialect.quote.encode()
    last = data.rfind(quote, 0, cut)
    if last > 0 and dialect.delimiter == "::":
        data = data.replace(b"::", 2 * _STAND_IN.encode())
    if last < 0 or (last > 0 and data[last - 1] not in _field_starts(dialect) + quote):
        return cut
    array = np.frombuffer(data, np.uint8, cut)
    ends = np.flatnonzero(((array == 10) | (array == 13)) & ~_quoted(array, dialect))
    return int(ends[-1]) + 1 if len(ends) else 0


def _quoted(array: np.ndarray, dialect: Dialect) -> np.ndarray:
    """Which bytes lie inside quotes.

    A run of quotes of even length changes nothing. An odd one closes a quoted field, or opens one at a
    field's start, and is otherwise plain text, as in `12" single`.
    """
    edges = np.flatnonzero(np.diff(array == ord(dialect.quote), prepend=False, append=False))
    starts = edges[0::2][(edges[1::2] - edges[0::2]) & 1 == 1]
    before = starts - 1
    if dialect.spaces_round_quotes and dialect.delimiter != " ":
        # Spaces may lead a quoted field, but those within a cell begin none.
        solid = np.append(-1, np.flatnonzero(array != 32))
        before = solid[np.searchsorted(solid, starts) - 1]
    toggles = (before < 0) | np.isin(array[before], list(_field_starts(dialect)))
    order = np.arange(len(starts))
    inside = (order - np.maximum.accumulate(np.where(toggles, -1, order))) & 1 == 1
    return np.repeat(np.append(False, inside), np.diff(starts, prepend=0, append=len(array)))


def tidy(piece: bytes, dialect: Dialect) -> bytes:
    """The same lines with exactly one `dialect.separator` between fields."""
    if dialect.delimiter == " ":
        return _squeeze(piece, dialect)
    if dialect.delimiter == "::":
        piece = _replace_colons(piece)
    if dialect.spaces_round_quotes:
        piece = _drop_spaces_before_quotes(piece, dialect)
    return piece


def _bytes_where(array: np.ndarray, keep: np.ndarray) -> bytes:
    return array.compress(keep).tobytes()


def _without_blanks(array: np.ndarray, drop: np.ndarray) -> bytes:
    """A CR, some blanks and an LF are two line ends, and must stay two."""
    if (array == 13).any():
        last = np.append(drop[:-1] & (array[1:] == 10), False)
        array, drop = np.where(last, np.uint8(13), array), drop & ~last
    return _bytes_where(array, ~drop)


def can_split(piece: bytes, delimiter: str) -> bool:
    return delimiter != "::" or _STAND_IN.encode() not in piece


def _replace_colons(piece: bytes) -> bytes:
    if not can_split(piece, "::"):
        raise Refusal(
            "unsupported_format", "A file delimited by `::` cannot hold the control character 0x1F."
        )
    array = np.frombuffer(piece, np.uint8)
    pairs = np.append((array[:-1] == 58) & (array[1:] == 58), False)
    if (pairs[:-1] & pairs[1:]).any():
        return piece.replace(b"::", _STAND_IN.encode())
    return _bytes_where(
        array - pairs.view(np.uint8) * np.uint8(58 - ord(_STAND_IN)), np.append(True, ~pairs[:-1])
    )


def _squeeze(piece: bytes, dialect: Dialect) -> bytes:
    array = np.frombuffer(piece, np.uint8)
    has_quotes, has_tabs = dialect.quote.encode() in piece, b"\t" in piece
    for leading in (True, False):
        blank = (array == 32) | (array == 9) if has_tabs else array == 32
        if has_quotes:
            blank &= ~_quoted(array, dialect)
        if has_tabs and leading:
            array = np.where(blank, np.uint8(32), array)
            piece = array.tobytes()
        ends = (array == 10) | (array == 13)
        drop = blank & (np.append(True, (blank | ends)[:-1]) if leading else np.append(ends[1:], True))
        if drop.any():
            piece = _without_blanks(array, drop)
            array = np.frombuffer(piece, np.uint8)
    return piece


def _drop_spaces_before_quotes(piece: bytes, dialect: Dialect) -> bytes:
    array = np.frombuffer(piece, np.uint8)
    spaces = (array == 32) & ~_quoted(array, dialect)
    edges = np.flatnonzero(np.diff(spaces, prepend=False, append=False))
    starts, stops = edges[0::2], edges[1::2]
    leading = (starts == 0) | np.isin(array[starts - 1], [10, 13, ord(dialect.separator)])
    spaces[spaces] = np.repeat(leading, stops - starts)
    return _without_blanks(array, spaces)
