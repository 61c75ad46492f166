"""Ids as int32 codes, batch after batch. All work on text is done once per distinct id of a batch."""

import unicodedata
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.gathering.similar_ids import warn_of_similar_ids
from app.matrices.readers.refusal import NOT_A_CELL, shown
from app.matrices.readers.text.id_text import unescape_id
from app.matrices.readers.text.numbers import WHITESPACE, flags, text_bytes

_TABLE_SIZE = 1 << 24


class Growing:
    """An array that is filled batch by batch, with no second copy at the end."""

    def __init__(self, dtype: type, expected: int = 0) -> None:
        # Pages that are never written take no memory, so a generous guess costs nothing.
        self._room: np.ndarray = np.empty(expected, dtype)
        self._length = 0

    def __len__(self) -> int:
        return self._length

    @property
    def array(self) -> np.ndarray:
        return self._room[: self._length]

    def claim(self, count: int) -> np.ndarray:
        """The next `count` places, for the caller to fill."""
        if self._length + count > len(self._room):
            room = np.empty(2 * self._length + count, self._room.dtype)
            room[: self._length] = self.array
            self._room = room
        self._length += count
        return self._room[self._length - count : self._length]

    def extend(self, part: np.ndarray) -> None:
        self.claim(len(part))[:] = part


def number_as_id(number: float) -> str:
    """A spreadsheet has only floats, so 196.0 is the id 196."""
    if number != number:
        return ""
    return str(int(number)) if float(number).is_integer() else str(number)


@dataclass(frozen=True)
class IdBatch:
    texts: pa.Array  # cleaned; two may be the same
    codes: np.ndarray
    side: str
    limit: int

    def unusable(self) -> np.ndarray | None:
        """Which records have an id that is empty, too long or holds NUL; None if none does."""
        lengths = pc.binary_length(self.texts).to_numpy()
        bad = (lengths == 0) | (lengths > self.limit)
        if b"\0" in text_bytes(self.texts):
            bad |= flags(pc.match_substring(self.texts, "\0"))
        return bad[self.codes] if bad.any() else None

    def empty(self) -> np.ndarray:
        return (pc.binary_length(self.texts).to_numpy() == 0)[self.codes]

    def fault(self, position: int) -> Fault:
        text = self.texts[int(self.codes[position])].as_py()
        if not text:
            return Fault(position, "empty_id", f"the {self.side} id is empty.")
        if text.startswith(NOT_A_CELL):
            return Fault(
                position, "bad_id", f"the {self.side} id {shown(text)} is neither text nor a number."
            )
        if "\0" in text:
            return Fault(position, "bad_id", f"the {self.side} id holds a NUL character.")
        cause = f"the {self.side} id is longer than the limit of {self.limit} bytes (A2BAS_MAX_ID_BYTES)."
        return Fault(position, "id_too_long", cause)


@dataclass(frozen=True)
class IntegerBatch:
    """Small integers, which a table codes several times as fast as hashing their text would."""

    integers: np.ndarray
    nulls: np.ndarray | None
    side: str

    def unusable(self) -> np.ndarray | None:
        return self.nulls

    def empty(self) -> np.ndarray:
        return np.zeros(len(self.integers), bool) if self.nulls is None else self.nulls

    def fault(self, position: int) -> Fault:
        return Fault(position, "empty_id", f"the {self.side} id is empty.")


class IdCodes:
    """One side's ids. `clean` a batch, then `add` those of its records that are kept."""

    def __init__(self, side: str, context: Context, escaped: bool = False, expected: int = 0) -> None:
        self._side, self._context, self._escaped = side, context, escaped
        self._codes = Growing(np.int32, expected)
        self._known = pa.array([], pa.large_string())
        # Runs of codes that still index their own texts, each with the place where it ends.
        self._pending: list[tuple[pa.Array, int]] = []
        self._pending_count = self._merged = 0
        # For the current run of integer batches: each integer's code plus one, and those seen.
        self._table = np.zeros(0, np.int32)
        self._integers = Growing(np.int64)

    def clean(self, cells: pa.Array) -> IdBatch | IntegerBatch:
        if pa.types.is_integer(cells.type) and len(cells) and self._context.limits.id_bytes >= 8:
            integers = (cells.fill_null(0) if cells.null_count else cells).to_numpy()
            if integers.min() >= 0 and integers.max() < _TABLE_SIZE:
                return IntegerBatch(
                    integers, flags(cells.is_null()) if cells.null_count else None, self._side
                )
        if pa.types.is_dictionary(cells.type) and cells.null_count:
            distinct = pa.concat_arrays([as_texts(cells.dictionary), pa.array([""])])
            indices = cells.indices.cast(pa.int32()).fill_null(len(distinct) - 1)
            cells = pa.DictionaryArray.from_arrays(indices, distinct)
        if pa.types.is_null(cells.type):
            cells = cells.cast(pa.string())
        if not pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_encode(null_encoding="encode")
        texts = pc.utf8_trim(as_texts(cells.dictionary), WHITESPACE)
        data = text_bytes(texts)
        if not data.isascii() and not unicodedata.is_normalized("NFC", data.decode()):
            texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()])
        if self._escaped and b"'" in data:
            texts = pa.array([unescape_id(text) for text in texts.to_pylist()])
        codes = cells.indices.to_numpy().astype(np.int32, copy=False)
        return IdBatch(texts, codes, self._side, self._context.limits.id_bytes)

    def add(
        self, batch: IdBatch | IntegerBatch, keep: np.ndarray | None = None, ordered: bool = True
    ) -> None:
        """`ordered` says that the batch's texts are all used, and stand in order of first use."""
        if isinstance(batch, IntegerBatch):
            self._add_integers(batch.integers if keep is None else batch.integers[keep])
            return
        self._end_integers()
        texts, codes = batch.texts, batch.codes
        if keep is not None or not ordered:
            used = pa.array(codes if keep is None else codes[keep]).dictionary_encode()
            texts, codes = texts.take(used.dictionary), used.indices.to_numpy()
        self._codes.extend(codes)
        self._end_run(texts)

    def _add_integers(self, integers: np.ndarray) -> None:
        codes = self._codes.claim(len(integers))
        changes = integers[1:] != integers[:-1]
        # Most files are sorted by one side, whose ids then come in long runs.
        if np.count_nonzero(changes) * 8 < len(changes):
            starts = np.append(0, np.flatnonzero(changes) + 1)
            codes[:] = np.repeat(self._integer_codes(integers[starts]), np.diff(starts, append=len(integers)))
        else:
            codes[:] = self._integer_codes(integers)

    def _integer_codes(self, integers: np.ndarray) -> np.ndarray:
        if not len(self._table):
            self._table = np.zeros(_TABLE_SIZE, np.int32)  # takes memory only where it is written
        codes = self._table.take(integers.astype(np.intp), mode="wrap")
        places = np.flatnonzero(codes == 0)
        if len(places):
            new = pa.array(integers[places]).dictionary_encode()
            first = len(self._integers) + 1
            self._integers.extend(new.dictionary.to_numpy())
            self._table[new.dictionary.to_numpy()] = np.arange(first, len(self._integers) + 1)
            codes[places] = new.indices.to_numpy() + first
        codes -= 1
        return codes

    def _end_integers(self) -> None:
        if len(self._integers):
            self._table[self._integers.array] = 0
            integers, self._integers = self._integers.array, Growing(np.int64)
            self._end_run(pa.array(integers))

    def _end_run(self, texts: pa.Array) -> None:
        self._pending.append((texts.cast(pa.large_string()), len(self._codes)))
        self._pending_count += len(texts)
        # Merging hashes the known ids again, so wait until that is the smaller part of the work.
        if self._pending_count > max(1 << 19, 2 * len(self._known)):
            self._merge()

    def _merge(self) -> None:
        merged = pa.concat_arrays([self._known, *(texts for texts, _ in self._pending)]).dictionary_encode()
        all_codes, start = merged.indices.to_numpy(), len(self._known)
        for texts, end in self._pending:
            new_codes = all_codes[start : start + len(texts)]
            if (new_codes != np.arange(len(texts))).any():
                for at in range(self._merged, end, 1 << 16):
                    codes = self._codes.array[at : min(at + (1 << 16), end)]
                    codes[:] = new_codes.take(codes)
            start, self._merged = start + len(texts), end
        self._known, self._pending, self._pending_count = merged.dictionary, [], 0

    def finish(self) -> tuple[list[str], np.ndarray]:
        self._end_integers()
        self._merge()
        if self._context.read_as["format"] == "delimited":
            broken = self._known.filter(pc.match_substring_regex(self._known, r"[\r\n]"))
            if len(broken):
                self._context.note("multiline_ids", len(broken), shown(broken[0].as_py()))
            if pc.all(pc.match_substring_regex(self._known, r"^\d+\.0$|^\d\.\d{18}e\+\d\d$")).as_py():
                self._context.note("float_ids", first=shown(self._known[0].as_py()))
        ids = self._known.to_pylist()
        warn_of_similar_ids(ids, self._side, self._context)
        return ids, self._codes.array


def as_texts(distinct: pa.Array) -> pa.Array:
    if pa.types.is_floating(distinct.type):
        return pa.array(map(number_as_id, distinct.to_numpy(zero_copy_only=False)), pa.string())
    texts = distinct.cast(pa.string()).fill_null("")
    if not pa.types.is_decimal(distinct.type):
        return texts
    if b"E" in text_bytes(texts):
        texts = pa.array([text and f"{Decimal(text):f}" for text in texts.to_pylist()])
    return pc.replace_substring_regex(texts, r"\.0*$", "")
