"""Columns as text, and as ids with int32 codes. All work on text is done once for each distinct id."""

import re
import unicodedata
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import clean_id, unescape_id
from app.matrices.readers.context import Context
from app.matrices.readers.numbers import flags, text_bytes
from app.matrices.readers.refusal import NOT_A_CELL, shown
from app.matrices.readers.result import counted
from app.matrices.readers.table import Column
from core.kernels.compiler import Array, kernel

# Python's own set, so that a file's ids are trimmed just as a query's are.
_WHITESPACE = "".join(character for character in map(chr, range(0x3001)) if character.isspace())
# A soft hyphen, characters of no width, and marks of direction.
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u2060\ufeff]")


def number_as_id(number: float) -> str:
    """A spreadsheet has only floats, so 196.0 is the id 196."""
    return "" if number != number else str(int(number)) if float(number).is_integer() else str(number)


def as_texts(cells: Column | pa.Array, most_characters: int | None = None) -> pa.Array:
    """Any cells as trimmed text, with nothing for a null."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if pa.types.is_dictionary(kind := cells.type):
        return as_texts(cells.dictionary, most_characters).take(cells.indices).fill_null("")
    if pa.types.is_floating(kind):
        # Arrow spells floats many times as fast, but gives large whole ones an exponent, as no id has.
        if (pc.max(pc.abs(cells)).as_py() or 0) < 1e9:
            return pc.if_else(pc.is_nan(cells), "", cells.cast(pa.string())).fill_null("")
        return pa.array(map(number_as_id, cells.to_numpy(zero_copy_only=False)), pa.string())
    try:
        texts = cells.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # Arrow may not know a timestamp's zone, but its numbers are in UTC. The bytes of an image are no
        # text.
        is_zoned = getattr(kind, "tz", None)
        return (
            as_texts(cells.view(pa.timestamp(kind.unit)))
            if is_zoned
            else pa.repeat(f"{NOT_A_CELL}{kind}", len(cells))
        )
    if pa.types.is_decimal(kind):
        texts = pa.array(
            [text and re.sub(r"\.0*$", "", f"{Decimal(text):f}") for text in texts.to_pylist()], pa.string()
        )
    return pc.utf8_trim(
        pc.utf8_slice_codeunits(texts, 0, most_characters) if most_characters else texts, _WHITESPACE
    )


def _encoded(column: Column) -> pa.DictionaryArray:
    """Small whole numbers, the commonest ids, are coded by a table, which is faster than hashing."""
    ends = (
        pc.min_max(column).as_py()
        if pa.types.is_integer(column.type) and len(column) and not column.null_count
        else None
    )
    if not ends or ends["min"] < 0 or ends["max"] >= 1 << 24:
        return column.dictionary_encode().combine_chunks()
    table, codes = np.zeros(ends["max"] + 1, np.int32), np.empty(len(column), np.int32)
    distinct, count, start = np.empty(min(len(table), len(codes)), np.int32), 0, 0
    for chunk in column.cast(pa.int32()).chunks:
        count = _code(chunk.to_numpy(), table, distinct, count, codes[start : (start := start + len(chunk))])
    return pa.DictionaryArray.from_arrays(codes, distinct[:count], safe=False)


@kernel
def _code(ids: Array, table: Array, distinct: Array, count: int, codes: Array) -> int:
    """`table` has each known id's code plus one. Returns how many ids are known afterwards."""
    for at in range(len(ids)):
        if not table[ids[at]]:
            distinct[count] = ids[at]
            table[ids[at]] = count = count + 1
        codes[at] = table[ids[at]] - 1
    return count


class CodedIds:
    """One side's ids: the distinct `texts` in order of first use, and each record's place among them."""

    def __init__(self, column: Column, side: str, context: Context, is_escaped: bool = False) -> None:
        self._side, self._context = side, context
        is_coded = pa.types.is_dictionary(column.type)
        coded = column.combine_chunks() if is_coded else _encoded(column)
        texts, indices = as_texts(coded.dictionary), coded.indices
        if indices.null_count:
            texts, indices = pa.concat_arrays([texts, pa.array([""])]), indices.fill_null(len(texts))
        data = text_bytes(texts)
        if is_escaped or not (data.isascii() or unicodedata.is_normalized("NFC", data.decode())):
            cleaned = map(clean_id, texts.to_pylist())
            texts = pa.array(map(unescape_id, cleaned) if is_escaped else cleaned, pa.string())
        merged = texts.dictionary_encode()
        self.texts, self.codes = merged.dictionary, indices.to_numpy()
        if len(self.texts) < len(texts):
            self.codes = merged.indices.to_numpy()[self.codes]
        # A stored dictionary has an order of its own, and may have ids that no record uses.
        self._is_in_order = not is_coded or "delimiter" in context.read_as

    def where(self, pattern: str) -> np.ndarray:
        return flags(pc.match_substring_regex(self.texts, pattern))[self.codes]

    def unusable(self) -> np.ndarray:
        """The records whose id is empty, too long or no text."""
        lengths = pc.binary_length(self.texts).to_numpy()
        bad = (
            (lengths == 0)
            | (lengths > self._context.limits.id_bytes)
            | flags(pc.match_substring(self.texts, "\0"))
        )
        return np.flatnonzero(bad[self.codes] if bad.any() else [])

    def fault(self, record: int) -> tuple[str, str]:
        """The code and the cause of the refusal for an unusable id."""
        text, limit = self.texts[int(self.codes[record])].as_py(), self._context.limits.id_bytes
        if not text:
            return "empty_id", f"the {self._side} id is empty."
        if NOT_A_CELL in text:
            return "bad_id", f"the {self._side} id {shown(text)} is neither text nor a number."
        return (
            "id_too_long",
            f"the {self._side} id is longer than the limit of {limit} bytes (A2BAS_MAX_ID_BYTES).",
        )

    def finish(self, keep: np.ndarray | None = None) -> tuple[list[str], np.ndarray]:
        """The ids and codes of the records to keep, with warnings of ids that are unlikely to be meant so."""
        texts, codes = self.texts, self.codes if keep is None else self.codes[keep]
        if keep is not None or not self._is_in_order:
            used = pa.array(codes).dictionary_encode()
            texts, codes = texts.take(used.dictionary), used.indices.to_numpy()
        if "delimiter" in self._context.read_as and len(texts):
            if len(broken := texts.filter(pc.match_substring_regex(texts, r"[\r\n]"))):
                detail = (
                    f"Some ids hold a line break, such as {shown(broken[0].as_py())}. Check for a stray "
                    "quote."
                )
                self._context.warn("multiline_ids", detail, len(broken))
            if pc.all(pc.match_substring_regex(texts, r"^\d+\.0$|^\d\.\d{18}e\+\d\d$")).as_py():
                detail = f"Ids are written as floats, such as {shown(texts[0].as_py())}."
                self._context.warn("float_ids", f"{detail} They are text, and are found only so spelt.")
        self._warn_of_similar(ids := texts.to_pylist())
        return ids, codes

    def _warn_of_similar(self, ids: list[str]) -> None:
        # No id holds a NUL, so all can be folded as one text, many times as fast as one by one.
        folded = text = "\0".join(ids) + "\0"
        if not text.isascii():
            folded = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).replace("。\0", "\0")
        folded = "".join(folded.casefold().split()).replace(".\0", "\0")
        if text in (folded, folded.upper()):
            return
        firsts: dict[str, str] = {}
        pairs = [
            (firsts.setdefault(key, own), own) for key, own in zip(folded.split("\0"), ids, strict=False)
        ]
        if pairs := [(first, own) for first, own in pairs if first != own]:
            detail = (
                f"{counted(len(pairs), f'{self._side} id differs', f'{self._side} ids differ')} from "
                "another only "
                "in case, spacing, width or a last full stop, as in "
                f"{' and '.join(map(shown, pairs[0]))}. They "
                "were kept apart. If they mean the same, spell them alike and upload again."
            )
            self._context.warn("similar_ids", detail, len(pairs), self._side)
