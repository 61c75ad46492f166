"""Columns as numbers, with one decimal mark for the whole file. A blank is NaN, and a bad cell infinity."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import BLANKS, plain_digits, rough_number
from app.matrices.readers.context import COUNT, Context
from app.matrices.readers.markers import markers_of
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.table import Column

_OTHER = {".": ",", ",": "."}
_USUAL_BLANKS = pa.array(["", "NA", "N/A", "null", "NULL"])
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_SPACERS = " '’\xa0\u202f"
# With M for a mark and O for the other: numbers in which M may group thousands, and in which it is decimal.
_DOUBTFUL = r"^\D*[1-9]\d{0,2}\M\d{3}\D*$"
_DECIMAL = r"^\D*(\d*\M\d+([eE][-+]?\d+)?|\d{1,3}([\O%s]\d{3})+\M\d+|\d{1,3}(\O\d{3}){2,})\D*$" % _SPACERS  # noqa: UP031
# With more digits than this, a fraction is the result of a computation, and nobody means its last ones.
_MOST_WRITTEN_DIGITS = 12


def flags(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def text_bytes(texts: pa.Array) -> bytes:
    """The cells of a string array, end to end."""
    _, offsets, data = texts.buffers()
    if not len(texts) or data is None:
        return b""
    ends = np.frombuffer(offsets, np.int32, texts.offset + len(texts) + 1)
    return data[int(ends[texts.offset]) : int(ends[-1])].to_pybytes()


def each_cell(column: Column, parse: Callable[[pa.Array], np.ndarray], blank: float) -> np.ndarray:
    """Apply `parse` to a column, chunk by chunk. Of a coded chunk it sees only the distinct cells."""

    def of_chunk(cells: pa.Array) -> np.ndarray:
        if not pa.types.is_dictionary(cells.type):
            return parse(cells)
        distinct = parse(cells.dictionary)
        return np.append(distinct, np.array(blank, distinct.dtype)).take(
            cells.indices.fill_null(-1).to_numpy()
        )

    return np.concatenate(list(map(of_chunk, column.chunks or [pa.array([], pa.string())])))


def text_chunks(columns: Iterable[Column]) -> list[pa.Array]:
    chunks = (getattr(chunk, "dictionary", chunk) for column in columns for chunk in column.chunks)
    return [chunk for chunk in chunks if chunk.type == pa.string()]


def shows_decimal_point(cells: Iterable[str], context: Context) -> bool:
    evidence = _evidence([pa.array(cells, pa.string())], ".")[0]
    return context.options.decimal == "." or (not context.options.decimal and evidence)


def decimal_mark(columns: Iterable[Column], context: Context) -> str:
    """The mark that some number shows to be decimal. A file in which that stays in doubt is refused."""
    read_as, earlier = context.read_as, context.known.read_as
    # A semicolon is the delimiter of places that write a decimal comma.
    usual = "," if read_as.get("delimiter") == ";" else "."
    mark, chunks = context.options.decimal or usual, text_chunks(columns)
    if not context.options.decimal and (usual == "," or any(b"," in text_bytes(own) for own in chunks)):
        found = {each: _evidence(chunks, each) for each in _OTHER}
        sure = [each for each in ",." if found[each][0]]
        # A sheet's and JSON's own numbers arrive with a point, whatever mark their cells of text use.
        doubts = {
            each: own for each, (_, own) in found.items() if own and (each == "," or "delimiter" in read_as)
        }
        if not sure and earlier.get("delimiter") == read_as.get("delimiter") and "decimal" in earlier:
            sure = [earlier["decimal"]]
        for each, example in doubts.items():
            if len(sure) > 1 or (not sure and each != usual):
                raise Refusal(
                    "ambiguous_decimal",
                    f"In values such as {shown(example)}, {each!r} could be the decimal mark or could group "
                    "thousands. Say which mark is the `decimal` one: set `decimal=.` or `decimal=,`.",
                )
        mark = sure[0] if sure else usual
    if "delimiter" in read_as:
        read_as["decimal"] = mark
    return mark


def _evidence(chunks: list[pa.Array], mark: str) -> tuple[bool, str | None]:
    """Whether some cell shows the mark to be decimal, and one in which it could group thousands."""
    is_sure, example = False, None
    doubtful, decimal = (own.replace("M", mark).replace("O", _OTHER[mark]) for own in (_DOUBTFUL, _DECIMAL))
    for texts in chunks:
        unsure = pc.match_substring_regex(texts, doubtful)
        is_sure = is_sure or pc.and_not(pc.match_substring_regex(texts, decimal), unsure).true_count > 0
        example = example or (texts.filter(unsure)[0].as_py() if unsure.true_count else None)
    return is_sure, example


def to_numbers(column: Column, decimal: str, context: Context) -> np.ndarray:
    """As float64, which keeps every digit of a price or a time."""
    return each_cell(column, lambda cells: _parse(cells, decimal, context), np.nan)


def to_values(column: Column, decimal: str, context: Context) -> np.ndarray:
    """As float32, with a warning where that changes a digit that was written."""
    parts = (to_numbers(pa.chunked_array([chunk]), decimal, context) for chunk in column.chunks)
    return np.concatenate([np.empty(0, np.float32), *(narrowed(numbers, context) for numbers in parts)])


def _parse(cells: pa.Array, decimal: str, context: Context) -> np.ndarray:
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if cells.type != pa.string():
        return np.where(flags(cells.is_null()), np.nan, np.inf)
    if _OTHER[decimal].encode() not in text_bytes(cells):
        with suppress(pa.ArrowInvalid):
            plain = pc.if_else(pc.is_in(cells, _USUAL_BLANKS), None, cells)
            plain = pc.replace_substring(plain, ",", ".") if decimal == "," else plain
            # A cast that fails does so slowly, cell by cell.
            plain.slice(0, 100).cast(pa.float64())
            return plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
    coded = cells.fill_null("").dictionary_encode()
    return _parse_any(pc.utf8_trim_whitespace(coded.dictionary), decimal, context)[coded.indices.to_numpy()]


def _parse_any(texts: pa.Array, decimal: str, context: Context) -> np.ndarray:
    """The slow way, for words, other scripts and thousands separators."""
    lowered, markers = pc.utf8_lower(texts), {own.strip().lower(): own for own in markers_of(context)}
    blank = flags(
        pc.is_in(lowered, pa.array([*BLANKS, *(own for own in markers if rough_number(own) is None)]))
    )
    context.used_markers |= {markers[own] for own in lowered.filter(blank).to_pylist() if own in markers}
    if not text_bytes(texts).isascii() or pc.match_substring_regex(texts, r"\d[-)]$").true_count:
        texts = pa.array(map(plain_digits, texts.to_pylist()), pa.string())
    other = _OTHER[decimal]
    has_own_points = other == "." and "delimiter" not in context.read_as
    groups = rf"^[-+]?\d{{1,3}}(([{_SPACERS}]\d{{3}})+([.,]\d*)?|(\{other}\d{{3}})+(\{decimal}\d*)?)$"
    is_grouped = pc.match_substring_regex(texts, groups)
    lone = r"^[-+]?0" + r"|^[-+]?\d+\.\d+$" * has_own_points
    is_grouped = pc.and_not(is_grouped, pc.match_substring_regex(texts, lone))
    texts = pc.if_else(
        is_grouped, pc.replace_substring_regex(texts, rf"[{_SPACERS}\{other}](\d{{3}})", r"\1"), texts
    )
    plain = pc.replace_substring(texts, ",", ".")
    good = pc.match_substring_regex(plain, _PLAIN)
    if context.options.decimal and not has_own_points:
        good = pc.and_not(good, pc.match_substring(texts, other))
    return np.where(blank, np.nan, pc.if_else(good, plain, "inf").cast(pa.float64()).to_numpy())


def narrowed(numbers: np.ndarray, context: Context) -> np.ndarray:
    with np.errstate(all="ignore"):
        # Adding zero makes -0 into 0, which would otherwise have another fingerprint.
        values = numbers.astype(np.float32) + np.float32(0)
        if len(lost := _lost_digits(numbers, values)):
            given, kept = (np.format_float_positional(own[lost[0]], trim="-") for own in (numbers, values))
            detail = (
                f"Values are 32-bit floats, which keep about 7 digits, so {COUNT} changed, such as {given} to"
            )
            context.warn(
                "precision_lost",
                f"{detail} {kept}. If those digits matter, subtract a constant first.",
                len(lost),
            )
    return values


def _lost_digits(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The places where float32 has changed a digit that was given."""

    def is_whole(sizes: np.ndarray) -> np.ndarray:
        return np.abs(sizes - np.rint(sizes)) <= 1e-15 * sizes

    # Any number below 1,000 with up to three decimals is kept, which clears most without a logarithm.
    places = np.flatnonzero((values != numbers) & np.isfinite(values))
    places = places[((sizes := np.abs(numbers[places])) >= 1000) | ~is_whole(sizes * 1000)]
    sizes, errors = np.abs(numbers[places]), np.abs(values[places] - numbers[places])
    last_place = 10 ** np.minimum(np.floor(np.log10(sizes)) + 1 - _MOST_WRITTEN_DIGITS, 0)
    computed = ~is_whole(sizes / last_place) | (sizes > 2**53)
    # The finest decimal place that the error leaves alone. A tie, as .75 for .8, is no loss.
    lost = ~is_whole(sizes / 10 ** np.ceil(np.log10(1.999999 * errors))) & ~computed
    # Among computed numbers, a few end early by chance.
    return places[lost] if 100 * lost.sum() > computed.sum() else places[:0]


def warn_of_blanks(count: int, context: Context) -> None:
    context.warn(
        "missing_values", f"Values that were empty or marked as missing, and so skipped: {COUNT}.", count
    )


def describe_bad_value(text: str) -> str:
    if abs(rough_number(marker := text.strip()) or 0) > 3.4e38:
        return f"the value {shown(text)} is too large: values are 32-bit floats, up to 3.4e38."
    advice = f"missing={marker}" if len(marker) <= 40 and marker.isprintable() else "missing"
    return f"the value {shown(text)} is not a finite number. If it means unknown, set `{advice}`."
