"""Whatever the caller has, as a file that can be sent more than once; and files to write."""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from .answers import Json
from .errors import misuse
from .frames import write_array, write_frame
from .spelling import given, id_of, is_a, is_blank, is_many, json_of, listed

if TYPE_CHECKING:
    from collections.abc import Iterable

    from pandas import DataFrame
    from scipy.sparse import sparray, spmatrix

Target: TypeAlias = str | os.PathLike[str] | IO[bytes]
Data: TypeAlias = "Target | bytes | DataFrame | sparray | spmatrix | Iterable[Any]"


@contextmanager
def sendable(data: Any, options: Json, of_ids: bool = False) -> Iterator[tuple[IO[bytes], Json]]:
    """The file, and the options that read it. `of_ids` says that it has a line for each id."""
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
    """By the file's extension."""
    named = Path(target).suffix.lower()[1:] if isinstance(target, str | os.PathLike) else ""
    return named if named in others else usual


@contextmanager
def writing(output: Target) -> Iterator[IO[bytes]]:
    """Replace the file only once all is written, so a failure costs neither it nor an input of that name."""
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
