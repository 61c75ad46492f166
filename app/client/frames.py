"""DataFrames to and from CSV, which needs no pyarrow."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import IO, TYPE_CHECKING, Any

from .answers import Json, need_pandas
from .errors import misuse
from .spelling import is_blank, is_many, text_of

if TYPE_CHECKING:
    from pandas import DataFrame

DIALECT = {"format": "delimited", "delimiter": ",", "decimal": ".", "encoding": "utf-8", "header": True}
CELLS_AT_ONCE = 500_000
WIDEST_TRIPLES = 4
ESCAPE_MARK, COUNTS_MARK = "a2bas:escaped", "a2bas:interactions"
_NEEDS_QUOTES = re.compile(r'[,"\r\n]|^[#%\ufeff]|^sep=')
_ESCAPE = r"^'([-=+@'])"


def write_frame(data: Any, file: IO[bytes], options: Json, of_ids: bool = False) -> Json:
    """Write it, with its index if that holds ids, and give the options that read it."""
    frame = data.to_frame("value" if data.name is None else data.name) if data.ndim == 1 else data
    index, names = frame.index, list(map(text_of, frame.columns))
    columns = [column for _, column in frame.items()]
    found: Json = {}
    if _holds_ids(frame, options, of_ids):
        names = ["" if name is None else text_of(name) for name in index.names] + names
        columns = [index.get_level_values(level) for level in range(index.nlevels)] + columns
        if index.nlevels == 1 and (of_ids or _is_wide(frame, options)):
            # By name, since a column may be called 0.
            found["id_field"] = names[0] = _free_name(names[0] or "id", names[1:])
    is_table = of_ids or "table" in (options.get("layout"), options.get("prefer"))
    if not is_table:
        columns = [each.astype("Int8") if each.dtype.kind == "b" else each for each in columns]
    write_csv(file, names, columns)
    return DIALECT | found | options


def _free_name(name: str, taken: Sequence[str]) -> str:
    return _free_name(f"_{name}", taken) if name in taken else name


def _holds_ids(frame: "DataFrame", options: Json, of_ids: bool) -> bool:
    """An unnamed index of whole numbers is most often what filtering has left of the line numbers."""
    index = frame.index
    if index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        return True
    if of_ids or "id_field" in options or "row_field" in options:
        return False
    is_numbering = index.equals(need_pandas().RangeIndex(len(index)))
    if options.get("layout") == "table":
        return index.is_unique and not is_numbering
    if _is_wide(frame, options):
        return index.is_unique and all(dtype.kind in "fiub" for dtype in frame.dtypes)
    return frame.shape[1] > WIDEST_TRIPLES and index.is_unique and not is_numbering


def _is_wide(frame: "DataFrame", options: Json) -> bool:
    """Whether a line is a row. `pivot` names the columns, and triples have a column of ids."""
    if options.keys() & {"row_field", "column_field", "value_field"}:
        return False
    if "layout" in options:
        return options["layout"] in ("grid", "table")
    floats = frame.index.is_unique and all(dtype.kind == "f" for dtype in frame.dtypes)
    is_labelled = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    return frame.columns.name is not None or (floats and is_labelled)


def write_array(array: Any, file: IO[bytes], options: Json) -> Json:
    """A grid unless `layout` says otherwise. NaN and masked cells are unknown, and ids are positions."""
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise misuse(f"An array needs two dimensions and numbers; this has {array.ndim}, and {array.dtype}.")
    is_wide = options.get("layout", "grid") in ("grid", "table")
    side = ["id"] if is_wide else []
    _write_lines(file, [side + list(map(str, range(array.shape[1])))])
    for number, line in enumerate(array * 1):
        _write_lines(file, [[str(number)] * is_wide + list(map(_field, line.ravel().tolist()))])
    return DIALECT | ({"layout": "grid", "id_field": "id"} if is_wide else {}) | options


def write_csv(file: IO[bytes], names: Sequence[str], columns: Sequence[Any]) -> None:
    _write_lines(file, [map(_field, names)])
    step = max(CELLS_AT_ONCE // max(len(columns), 1), 1000)
    for start in range(0, len(columns[0]) if columns else 0, step):
        _write_lines(file, zip(*(_fields(each.array[start : start + step]) for each in columns), strict=True))


def _write_lines(file: IO[bytes], lines: Iterable[Iterable[str]]) -> None:
    file.write(("\n".join(map(",".join, lines)) + "\n").encode())


def _fields(cells: Any) -> list[str]:
    """Each distinct value is spelled once."""
    import numpy as np

    try:
        codes, values = cells.factorize()
    except TypeError:  # Lists of tags have no hash.
        return list(map(_field, cells))
    if values.dtype.kind in "iuf":
        texts = [text.removesuffix(".0") for text in _numbers(np.asarray(values))]
    elif values.dtype.kind == "M":
        # What `text_of` gives, but quickly.
        times = np.datetime_as_string(values.to_numpy("datetime64[us]")).tolist()
        texts = [f"{text.removesuffix('.000000')}Z".removesuffix("T00:00:00Z") for text in times]
    else:
        texts = list(map(_field, values))
    return np.array([*texts, ""], object)[codes].tolist()


def _numbers(values: Any) -> Iterable[str]:
    # As Python's floats, which are quicker to print, narrower ones would gain digits.
    is_narrow = values.dtype.kind == "f" and values.itemsize < 8
    return map(str, values if is_narrow else values.tolist())


def _field(value: Any) -> str:
    text = "" if not is_many(value) and is_blank(value) else text_of(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_frame(file: IO[bytes], ids: Sequence[int], escaped: bool = False, **dtypes: str) -> "DataFrame":
    """A download of the service's. The fields at `ids` stay text, even `007` and `NA`."""
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    names = next(csv.reader(text))
    places = [at for at, name in enumerate(names) if at in ids or name not in (ESCAPE_MARK, COUNTS_MARK)]
    types = {at: dtypes[name] for at, name in enumerate(names) if name in dtypes} | dict.fromkeys(ids, str)
    frame = need_pandas().read_csv(
        text, names=range(len(names)), dtype=types, keep_default_na=False, na_values=[""]
    )[places]
    text.detach()
    if escaped or ESCAPE_MARK in names:
        names = [re.sub(_ESCAPE, r"\1", name) for name in names]
        for at in ids:
            frame[at] = frame[at].str.replace(_ESCAPE, r"\1", regex=True)
    return frame.set_axis([names[at] for at in places], axis=1)


def read_grid(file: IO[bytes]) -> "DataFrame":
    frame = read_frame(file, [0])
    index = need_pandas().Index(frame.iloc[:, 0].array, name=frame.columns[0] or None)
    return frame.iloc[:, 1:].astype(float).set_axis(index)
