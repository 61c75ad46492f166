"""Ids as int32 codes, batch after batch. All work on text is done once per distinct id of a batch."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.id_text import unescape_id
from app.matrices.readers.numbers import WHITESPACE, flags, text_bytes
from app.matrices.readers.refusal import shown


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

    def text(self, position: int) -> str:
        return self.texts[int(self.codes[position])].as_py()

    def fault(self, position: int) -> Fault:
        text = self.text(position)
        if not text:
            return Fault(position, "empty_id", f"the {self.side} id is empty.")
        if "\0" in text:
            return Fault(position, "bad_id", f"the {self.side} id holds a NUL character.")
        cause = f"the {self.side} id is longer than the limit of {self.limit} bytes (A2BAS_MAX_ID_BYTES)."
        return Fault(position, "id_too_long", cause)


class IdCodes:
    """One side's ids. `clean` a batch, then `add` those of its records that are kept."""

    def __init__(self, side: str, context: Context, escaped: bool = False) -> None:
        self._side, self._context, self._escaped = side, context, escaped
        self._known = pa.array([], pa.large_string())
        self._pending: list[pa.Array] = []
        self._pending_count = 0
        self._codes: list[np.ndarray] = []

    def clean(self, cells: pa.Array) -> IdBatch:
        if pa.types.is_dictionary(cells.type) and cells.null_count:
            cells = cells.dictionary_decode()
        if pa.types.is_null(cells.type):
            cells = cells.cast(pa.string())
        if not pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_encode(null_encoding="encode")
        texts = pc.utf8_trim(_as_texts(cells.dictionary), WHITESPACE)
        data = text_bytes(texts)
        if not data.isascii() and not unicodedata.is_normalized("NFC", data.decode()):
            texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()])
        if self._escaped and b"'" in data:
            texts = pa.array([unescape_id(text) for text in texts.to_pylist()])
        codes = cells.indices.to_numpy().astype(np.int32, copy=False)
        return IdBatch(texts, codes, self._side, self._context.limits.id_bytes)

    def add(self, batch: IdBatch, keep: np.ndarray | None = None, ordered: bool = True) -> None:
        """`ordered` says that the batch's texts are all used, and stand in order of first use."""
        texts, codes = batch.texts, batch.codes
        if keep is not None or not ordered:
            used = pa.array(codes if keep is None else codes[keep]).dictionary_encode()
            texts, codes = texts.take(used.dictionary), used.indices.to_numpy()
        self._pending.append(texts.cast(pa.large_string()))
        self._pending_count += len(texts)
        self._codes.append(codes.copy())
        # Merging hashes the known ids again, so wait until that is the smaller part of the work.
        if self._pending_count > max(1 << 19, 2 * len(self._known)):
            self._merge()

    def _merge(self) -> None:
        merged = pa.concat_arrays([self._known, *self._pending]).dictionary_encode()
        new_codes, start = merged.indices.to_numpy(), len(self._known)
        for texts, codes in zip(self._pending, self._codes[-len(self._pending) :], strict=False):
            codes[:] = new_codes[start : start + len(texts)].take(codes)
            start += len(texts)
        self._known, self._pending, self._pending_count = merged.dictionary, [], 0

    def finish(self) -> tuple[list[str], np.ndarray]:
        self._merge()
        if self._context.read_as["format"] == "delimited":
            broken = self._known.filter(pc.match_substring_regex(self._known, r"[\r\n]"))
            if len(broken):
                self._context.tally("multiline_ids", len(broken), shown(broken[0].as_py()))
        return self._known.to_pylist(), joined(self._codes, np.int32)


def joined(parts: list[np.ndarray], dtype: type) -> np.ndarray:
    """Concatenate, letting go of each part once it is copied."""
    whole = np.empty(stop := sum(map(len, parts)), dtype)
    while parts:
        part = parts.pop()
        whole[stop - len(part) : stop] = part
        stop -= len(part)
    return whole


def _as_texts(distinct: pa.Array) -> pa.Array:
    if pa.types.is_floating(distinct.type):
        return pa.array(map(number_as_id, distinct.to_numpy(zero_copy_only=False)), pa.string())
    texts = distinct.cast(pa.string()).fill_null("")
    return pc.replace_substring_regex(texts, r"\.0*$", "") if pa.types.is_decimal(distinct.type) else texts
