"""Cells as float32, with one decimal mark for the whole file."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.text.cells import MISSING, plain_digits, rough_number
from app.matrices.readers.text.precision import lost_digits

# Python's own set, so that a file's ids are trimmed just as a query's are.
WHITESPACE = "".join(character for character in map(chr, range(0x3001)) if character.isspace())
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_SPACERS = "[ '’\xa0\u202f]"
_OTHER = {".": ",", ",": "."}


class OtherDecimal(Exception):
    """What was read as a decimal mark turns out to group thousands, so the file must be read again."""

    def __init__(self, decimal: str) -> None:
        self.decimal = decimal


def text_bytes(texts: pa.Array) -> bytes:
    """The cells of a string array, end to end."""
    _, offsets, data = texts.buffers()
    if not len(texts) or data is None:
        return b""
    ends = np.frombuffer(offsets, np.int32, texts.offset + len(texts) + 1)
    return data[int(ends[texts.offset]) : int(ends[-1])].to_pybytes()


def flags(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def describe_bad_value(text: str) -> str:
    if rough_number(text.strip()) is not None and abs(rough_number(text.strip()) or 0) > 3.4e38:
        return f"the value {shown(text)} is too large: values are 32-bit floats, up to 3.4e38."
    marker = text.strip()
    advice = f"missing={marker}" if len(marker) <= 40 and marker.isprintable() else "missing"
    return f"the value {shown(text)} is not a finite number. If it means unknown, set `{advice}`."


class Numbers:
    """Parses batch after batch. Unknown cells come back as NaN, and bad ones as infinity."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._decimal = context.options.decimal
        # A sheet's and JSON's own numbers arrive with a point, whatever mark their text cells use.
        self._typed = context.read_as["format"] != "delimited"
        self._markers = {text: text.strip().lower() for text in context.options.missing}
        self._missing_texts = pa.array([*MISSING, *self._markers.values()])
        numbers = {text: rough_number(text.strip()) for text in context.options.missing}
        self._missing_numbers = {
            text: _narrow(np.array([n]))[0] for text, n in numbers.items() if n is not None
        }
        self._sure: set[str] = set()  # marks seen where they can only be decimal
        self._unsure: dict[str, str] = {}  # marks seen as in 1.234, with an example

    @property
    def decimal(self) -> str | None:
        """The decimal mark, once it is given or beyond doubt."""
        return self._decimal or (next(iter(self._sure)) if len(self._sure) == 1 else None)

    def parse(self, cells: pa.Array) -> np.ndarray:
        if not pa.types.is_dictionary(cells.type):
            return self.finished(self._parse_widely(cells))
        indices = cells.indices.cast(pa.int32())
        uses = (indices.fill_null(-1) if indices.null_count else indices).to_numpy()
        distinct = self.finished(self._parse_widely(cells.dictionary), uses)
        return np.append(distinct, np.float32("nan")).take(uses)

    def parse_exactly(self, texts: list[str]) -> np.ndarray:
        """As float64, which keeps every digit of a price or a time."""
        numbers = self._parse_texts(pa.array(texts, pa.string()))
        return np.where(np.isnan(self.finished(numbers)), np.nan, numbers)

    def finished(self, numbers: np.ndarray, uses: np.ndarray | None = None) -> np.ndarray:
        """`uses` has each cell's place among `numbers`, if those are a dictionary."""
        values = _narrow(numbers)
        for marker, number in self._missing_numbers.items():
            if (unknown := values == number).any():
                values[unknown] = np.nan
                self._context.used_markers.add(marker)
        lost = lost_digits(numbers, values)
        if len(lost) and (count := len(lost) if uses is None else int(np.isin(uses, lost).sum())):
            self._context.rounded.append((count, float(numbers[lost[0]])))
        return values

    def _parse_widely(self, cells: pa.Array) -> np.ndarray:
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string()).cast(pa.float64())
        if any(
            is_kind(cells.type) for is_kind in (pa.types.is_integer, pa.types.is_floating, pa.types.is_null)
        ):
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return self._parse_texts(cells.cast(pa.string()))

    def _parse_texts(self, texts: pa.Array) -> np.ndarray:
        data = text_bytes(texts)
        if data.translate(None, b"0123456789.,+-eE"):
            texts = pc.utf8_trim(texts, WHITESPACE)
            lowered = pc.ascii_lower(texts) if data.isascii() else pc.utf8_lower(texts)
        else:
            lowered = texts
        unknown = pc.is_in(lowered, self._missing_texts)
        if unknown.true_count:
            if self._markers:
                seen = set(lowered.filter(unknown).unique().to_pylist())
                self._context.used_markers |= {text for text, key in self._markers.items() if key in seen}
            numbers = np.full(len(texts), np.nan)
            known = pc.invert(unknown)
            numbers[flags(known)] = self._parse_known(texts.filter(known))
            return numbers
        return self._parse_known(texts)

    def _parse_known(self, texts: pa.Array) -> np.ndarray:
        data = text_bytes(texts)
        if not data.isascii():
            coded = texts.dictionary_encode()
            texts = pa.array(map(plain_digits, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
            data = text_bytes(texts)
        marks = [mark for mark in _OTHER if mark.encode() in data]
        odd = bool(data.translate(None, b"0123456789.,+-eE"))
        if not odd and len(marks) < 2 and (not marks or self._decimal in (None, marks[0])):
            try:
                plain = pc.replace_substring(texts, ",", ".") if marks == [","] else texts
                numbers = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                pass
            else:
                self._note_marks(texts, marks)
                return numbers
        return self._parse_mixed(texts)

    def _parse_mixed(self, texts: pa.Array) -> np.ndarray:
        """The slow way, for thousands separators, both marks in one batch, and words."""
        spaced = pc.match_substring_regex(texts, rf"^[-+]?\d{{1,3}}({_SPACERS}\d{{3}})+([.,]\d*)?$")
        texts = pc.if_else(spaced, pc.replace_substring_regex(texts, _SPACERS, ""), texts)
        for decimal in [self._decimal] if self._decimal else _OTHER:
            group = _OTHER[decimal]
            # Unless the mark is given, one group and no fraction could be a decimal number.
            given = self._decimal and not (self._typed and group == ".")
            tail = rf"(\{decimal}\d*)?" if given else rf"(\{group}\d{{3}}|\{decimal}\d*)"
            grouped = pc.match_substring_regex(texts, rf"^[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+{tail}$")
            if grouped.true_count:
                self._sure.add(decimal)
                texts = pc.if_else(grouped, pc.replace_substring(texts, group, ""), texts)
        plain = texts if self._decimal == "." else pc.replace_substring(texts, ",", ".")
        good = pc.match_substring_regex(plain, _PLAIN)
        if self._decimal == "," and not self._typed:
            good = pc.and_not(good, pc.match_substring(texts, "."))
        self._note_marks(texts.filter(good), list(_OTHER))
        return pc.if_else(good, plain, "inf").cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _note_marks(self, texts: pa.Array, marks: list[str]) -> None:
        if self._decimal:
            return
        for mark in marks:
            if mark in self._sure and len(self._sure) == 1:
                continue
            marked = texts.filter(pc.match_substring(texts, mark))
            unsure = marked.filter(pc.match_substring_regex(marked, rf"^[-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}$"))
            if len(unsure) < len(marked):
                self._sure.add(mark)
            if len(unsure):
                self._unsure.setdefault(mark, unsure[0].as_py())
        for mark in self._unsure:
            if self._sure == {_OTHER[mark]} and not self._typed:
                raise OtherDecimal(_OTHER[mark])

    def settle(self) -> None:
        """At the end of the file: refuse it if its decimal mark is still in doubt."""
        read_as = self._context.read_as
        # A semicolon is the delimiter of places that write a decimal comma.
        expected = "," if read_as.get("delimiter") == ";" else "."
        for mark, example in self._unsure.items():
            if not (self._typed and mark == ".") and (
                len(self._sure) > 1 or (mark not in self._sure and mark != expected)
            ):
                raise Refusal(
                    "ambiguous_decimal",
                    f"In values such as {shown(example)}, {mark!r} could be the decimal mark or could group "
                    "thousands. Say which mark is the `decimal` one: set `decimal=.` or `decimal=,`.",
                )
        if not self._typed:
            read_as["decimal"] = self._decimal or ("," if "," in {*self._sure, *self._unsure} else ".")


def _narrow(numbers: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        # Adding zero makes -0 into 0, which would otherwise have another fingerprint.
        values = numbers.astype(np.float32)
        values += 0
        return values
