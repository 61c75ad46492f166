"""Turning the caller's data into a file to send, and a download into a file or a DataFrame.

DataFrames travel as CSV, which needs no pyarrow.
"""

import csv
import io
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from .errors import misuse
from .values import Json, given, id_of, is_a, is_blank, is_many, json_of, listed, need_pandas, text_of

if TYPE_CHECKING:
    from collections.abc import Iterable

    from pandas import DataFrame
    from scipy.sparse import sparray, spmatrix

Target: TypeAlias = str | os.PathLike[str] | IO[bytes]
Data: TypeAlias = "Target | bytes | DataFrame | sparray | spmatrix | Iterable[Any]"


@contextmanager
def sendable(data: Any, options: Json, of_ids: bool = False) -> Iterator[tuple[IO[bytes], Json]]:
    """Yield a file that can be sent more than once, and the options that read it.

    `of_ids` says that the data has a line for each id, as attributes do.
    """
    options = given(**options)
    if isinstance(data, str | os.PathLike):
        with Path(data).expanduser().open("rb") as opened, sendable(opened, options) as ready:
            yield ready
    elif isinstance(data, bytes | bytearray):
        yield io.BytesIO(data), options
    elif isinstance(data, io.BufferedReader | io.BufferedRandom | io.BytesIO) and data.seekable():
        yield data, options
    else:
        with TemporaryFile() as file:
            options = _write(data, file, options, of_ids)
            file.seek(0)
            yield file, options


def _write(data: Any, file: IO[bytes], options: Json, of_ids: bool) -> Json:
    if isinstance(data, io.TextIOBase):
        file.writelines(line.encode() for line in data)
        return options | {"encoding": "utf-8"}
    if is_a(data, "pandas", "DataFrame", "Series"):
        return write_frame(data, file, options, of_ids)
    if is_a(data, "numpy", "ndarray"):
        return write_array(data, file, options)
    if is_a(data, "scipy.sparse", "sparray", "spmatrix"):
        from scipy.sparse import save_npz

        entries = data.tocoo(copy=True)
        # To SciPy, a pair that is stored twice means the sum.
        entries.sum_duplicates()
        save_npz(file, entries, compressed=False)
    elif hasattr(data, "read"):
        shutil.copyfileobj(data, file)
    elif isinstance(data, dict):
        file.write(json_of({id_of(key): value for key, value in data.items()}))
    elif isinstance(data, list | tuple | Iterator):
        file.write(json_of([line if of_ids or isinstance(line, dict) else entry_of(line) for line in data]))
    else:
        kinds = "a DataFrame, a SciPy matrix, an array, a list of entries, a path or an open file"
        raise misuse(f"Give {kinds}, not a {type(data).__module__}.{type(data).__name__}.")
    return options


def entry_of(line: Any) -> list[Any]:
    cells = listed(line)
    if len(cells) < 2:
        raise misuse(f"An entry starts with a row and a column, and {line!r:.60} does not.")
    return [*map(id_of, cells[:2]), *(None if not is_many(c) and is_blank(c) else c for c in cells[2:])]


def format_of(target: Target, usual: str, *others: str) -> str:
    """Return the format that the file's extension names if it is among `others`, and otherwise `usual`."""
    named = Path(target).suffix.lower()[1:] if isinstance(target, str | os.PathLike) else ""
    return named if named in others else usual


@contextmanager
def writing(output: Target) -> Iterator[IO[bytes]]:
    """Open a file to write. It is replaced only once all is written, so a failure leaves it as it was."""
    if not isinstance(output, str | os.PathLike):
        yield output
        return
    path = Path(output).expanduser()
    if path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.part")
    try:
        draft.touch()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        if target.exists():
            draft.chmod(target.stat().st_mode)
        with draft.open("wb") as file:
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


DIALECT = {"format": "delimited", "delimiter": ",", "decimal": ".", "encoding": "utf-8", "header": True}
CELLS_AT_ONCE = 500_000
WIDEST_TRIPLES = 4
ESCAPE_MARK, *_ = MARKS = ("a2bas:escaped", "a2bas:interactions", "a2bas:exact")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]|^[#%\ufeff]|^sep=')
_ESCAPE = r"^'([-=+@'])"


def write_frame(data: Any, file: IO[bytes], options: Json, of_ids: bool = False) -> Json:
    """Write a frame, with its index if that holds ids, and return the options that read it."""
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
    """Tell whether the index holds ids. Unnamed whole numbers are most often just line numbers."""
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
    """Tell whether each line is a row of the matrix, as after `pivot`, and not a single entry."""
    if options.keys() & {"row_field", "column_field", "value_field"}:
        return False
    if "layout" in options:
        return options["layout"] in ("grid", "table")
    floats = frame.index.is_unique and all(dtype.kind == "f" for dtype in frame.dtypes)
    is_labelled = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    return frame.columns.name is not None or (floats and is_labelled)


def write_array(array: Any, file: IO[bytes], options: Json) -> Json:
    """Write an array, as a grid by default. NaN and masked cells are unknown, and ids are positions."""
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
    """Return a column's cells as CSV fields, converting each distinct value only once."""
    import numpy as np

    try:
        codes, values = cells.factorize()
    except TypeError:  # Lists of tags have no hash.
        return list(map(_field, cells))
    if values.dtype.kind in "iuf":
        texts = [text.removesuffix(".0") for text in _numbers(np.asarray(values))]
    elif values.dtype.kind == "M":
        # This gives the same as `text_of`, but faster.
        times = np.datetime_as_string(values.to_numpy("datetime64[us]")).tolist()
        texts = [f"{text.removesuffix('.000000')}Z".removesuffix("T00:00:00Z") for text in times]
    else:
        texts = list(map(_field, values))
    return np.array([*texts, ""], object)[codes].tolist()


def _numbers(values: Any) -> Iterable[str]:
    # Python's floats print faster, but a float32 would gain digits by becoming one.
    is_narrow = values.dtype.kind == "f" and values.itemsize < 8
    return map(str, values if is_narrow else values.tolist())


def _field(value: Any) -> str:
    text = "" if not is_many(value) and is_blank(value) else text_of(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_frame(file: IO[bytes], ids: Sequence[int], escaped: bool = False, **dtypes: str) -> "DataFrame":
    """Read a CSV file from the service. The fields at `ids` stay text, even `007` and `NA`."""
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    names = next(csv.reader(text))
    places = [at for at, name in enumerate(names) if at in ids or name not in MARKS]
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
