"""Matrix Market and SciPy's npz, whose ids are indices. Nothing is unpickled."""

import io
import math
import re
import zipfile
from pathlib import Path
from tokenize import TokenError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib import format as npy

from app.matrices.readers.cells import COUNTS_MARK
from app.matrices.readers.context import Context
from app.matrices.readers.formats.delimited import DelimitedSource
from app.matrices.readers.formats.dialect import Dialect
from app.matrices.readers.markers import drop_markers_of_triples
from app.matrices.readers.numbers import describe_bad_value, each_cell, to_values, warn_of_blanks
from app.matrices.readers.refusal import Refusal, at_line, damaged, listed, shown
from app.matrices.readers.result import FileEntries
from app.matrices.readers.table import Head, Reading, Table
from app.matrices.readers.unpack import ARCHIVE_ERRORS


def read_matrix_market(path: Path, context: Context) -> FileEntries:
    """SciPy reads the header, and the body is delimited text: SciPy would take `4,5` and `4.5x` for numbers."""
    source = DelimitedSource(path, context, Dialect(" ", ""))
    lines = ((line, " ".join(cells).strip()) for line, cells in source.records() if any(cells))
    banner, is_counts = next(lines, (1, ""))[1], False
    for line, sizes in lines:  # noqa: B007
        is_counts |= sizes == f"% {COUNTS_MARK}"
        if not sizes.startswith("%"):
            break
    else:
        raise Refusal("bad_matrix_market", "The Matrix Market file is cut off before its line of sizes.")
    shape, count, has_indices, has_values, symmetry = _header(banner, sizes, line, context)
    names = ["row", "column"] * has_indices + ["value"] * has_values
    roles = {name: at for at, name in enumerate(names)}
    # The sample makes a point the decimal mark, as the format has it.
    head = Head(names, [["0.5"] * len(names)], False, start=line + 1, length=len(names))
    table = source.load(head, Reading("triples", roles))
    found = len(table) + sum(own["count"] for own in context.warnings() if has_indices)
    if found != count:
        cause = "The file is cut off" if found < count else "There are too many entries"
        detail = f"{cause}: its header gives {count} entries, and it has {found}."
        raise Refusal("damaged_file" if found < count else "bad_matrix_market", detail)
    context.read_as = {
        name: own for name, own in context.read_as.items() if name not in ("delimiter", "skipped_lines")
    }
    context.read_as |= {"layout": "triples" if has_values else "pairs", "symmetry": symmetry, "index_base": 1}
    values = (
        _values(table, roles["value"], context) if has_values else np.ones(count, np.float32)[: len(table)]
    )
    if has_indices:
        rows, columns = (_indices(table, at, shape[at], values, context) for at in (0, 1))
    elif symmetry == "general":
        columns, rows = np.add(np.divmod(np.arange(count), shape[0]), 1)
    else:
        # An array runs down each column of the lower triangle. A skew-symmetric one leaves out its zero
        # diagonal.
        diagonal = np.arange(shape[0] * (symmetry == "skew-symmetric"))
        columns, rows = (
            np.append(own, diagonal) + 1 for own in np.triu_indices(shape[0], min(len(diagonal), 1))
        )
        values = np.append(values, np.zeros(len(diagonal), np.float32))
    if symmetry != "general":
        off = rows != columns
        values = np.append(values, 0 - values[off] if symmetry == "skew-symmetric" else values[off])
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    return _entries(rows, columns, values, is_counts or not has_values, context)


def _header(
    banner: str, sizes: str, line: int, context: Context
) -> tuple[tuple[int, int], int, bool, bool, str]:
    """The shape, the number of lines below, whether they have indices and values, and the symmetry."""
    from scipy.io import mminfo  # a fifth of a second, which other formats need not wait for

    for word in {"complex", "vector"}.intersection(banner.lower().split()):
        raise at_line("unsupported_format", f"this is a Matrix Market {word} file: send a real matrix.", 1)
    try:
        height, width, count, layout, field, symmetry = mminfo(
            io.StringIO(f"{banner[:999]}\n{sizes[:999]}\n")
        )
        has_indices, has_values = layout == "coordinate", field != "pattern"
        if not re.fullmatch(r"[0-9]+ [0-9]+" + r" [0-9]+" * has_indices, sizes):
            raise ValueError(f"expected {2 + has_indices} sizes, and found {sizes}")
        if not has_values and (not has_indices or symmetry == "skew-symmetric"):
            raise ValueError("a pattern cannot be an array, or skew-symmetric")
        if symmetry != "general" and height != width:
            raise ValueError(f"a {symmetry} matrix must be square")
    except (ValueError, OverflowError) as error:
        cause = shown(re.sub(r"^Line \d+: ", "", str(error)))
        line = 1 if str(error).startswith("Line 1:") else line
        raise at_line("bad_matrix_market", f"the Matrix Market header is invalid: {cause}.", line) from error
    context.check_size(count if has_indices else height * width)
    below = height * (height - 1) // 2
    in_array = {"general": height * width, "skew-symmetric": below}.get(symmetry, below + height)
    if not (count := count if has_indices else in_array):
        raise Refusal("header_only", "The Matrix Market file has a header and no entries.")
    return (height, width), count, has_indices, has_values, symmetry


def _values(table: Table, at: int, context: Context) -> np.ndarray:
    if not pa.types.is_floating((column := table.columns[at]).type):
        # Fortran writes an exponent with a D, and no comma belongs in a number.
        column = pc.replace_substring(pc.replace_substring(column.cast(pa.string()), "D", "e"), ",", "x")
    values = to_values(column, ".", context)
    if len(bad := np.flatnonzero(np.isinf(values))):
        context.reject(
            "bad_value", describe_bad_value(table.cell(at, bad[0])), *table.locate(bad[0]), len(bad)
        )
    return values


def _indices(table: Table, at: int, size: int, values: np.ndarray, context: Context) -> np.ndarray:
    """The value of a line with a bad index becomes infinite, and so is dropped."""

    def parse(cells: pa.Array) -> np.ndarray:
        if pa.types.is_string(cells.type):
            cells = pc.if_else(
                pc.match_substring_regex(cells, r"^\+?[0-9]{1,18}$"), pc.utf8_ltrim(cells, "+"), "0"
            )
        return cells.cast(pa.int64() if size >= 2**31 or cells.type == pa.string() else cells.type).to_numpy()

    indices = each_cell(table.columns[at], parse, 0)
    if len(bad := np.flatnonzero((indices < 1) | (indices > size))):
        cause = f"the {('row', 'column')[at]} index {shown(table.cell(at, bad[0]))} is not from 1 to {size}."
        context.reject("bad_index", cause, *table.locate(bad[0]), len(bad))
        values[bad] = np.inf
    return indices


def read_npz(path: Path, context: Context) -> FileEntries:
    from scipy import sparse  # a fifth of a second, which other formats need not wait for

    try:
        _check_arrays(path, context)
        matrix = sparse.load_npz(path)
        if matrix.format not in ("coo", "csr", "csc") or matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            found = f"{matrix.format} of {matrix.dtype.name} in {matrix.ndim} dimensions"
            raise Refusal(
                "unsupported_format", f"The npz file holds {found}. Save a matrix of real numbers as csr."
            )
        if matrix.format != "coo":
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("indptr must not decrease")
        matrix = matrix.tocoo()
    except (*ARCHIVE_ERRORS, KeyError, TypeError, AttributeError, SyntaxError, TokenError) as error:
        raise damaged("npz", error) from error
    context.read_as |= {"layout": "triples", "index_base": 0}
    values = to_values(pa.chunked_array([matrix.data.astype(np.float64)]), ".", context)
    if len(bad := np.flatnonzero(np.isinf(values))):
        place = f"row {matrix.row[bad[0]]}, column {matrix.col[bad[0]]}"
        context.reject("bad_value", describe_bad_value(str(matrix.data[bad[0]])), None, place, len(bad))
    return _entries(matrix.row, matrix.col, values, False, context)


def _check_arrays(path: Path, context: Context) -> None:
    """Hold each array's header against the limit, since NumPy allocates what it claims."""
    with zipfile.ZipFile(path) as archive:
        if "format.npy" not in (names := archive.namelist()):
            detail = f"The npz file holds {listed(names)}, not a sparse matrix. Use scipy.sparse.save_npz."
            raise Refusal("unsupported_format", detail)
        for member in archive.infolist():
            with archive.open(member) as file:
                is_first = npy.read_magic(file) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
            context.check_size(math.prod(shape[-1:]) - (member.filename == "indptr.npy"))
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise ValueError(f"{member.filename} claims {math.prod(shape)} elements")


def _entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, is_counts: bool, context: Context
) -> FileEntries:
    """Keep the finite values. These formats can leave an entry out, so no marker is looked for."""
    if context.options.missing or context.known.read_as.get("missing"):
        drop_markers_of_triples(*_coded(columns), values, 0, context, detects=False)
    warn_of_blanks(int(np.isnan(values).sum()), context)
    # With no values, a stored zero says that nothing happened.
    has_values = context.options.value_field != "none"
    if not (keep := np.isfinite(values) & (has_values or values != 0)).all():
        rows, columns, values = rows[keep], columns[keep], values[keep]
    (row_ids, rows), (column_ids, columns) = _coded(rows), _coded(columns)
    values = values if has_values else np.ones_like(values)
    return FileEntries(
        row_ids,
        column_ids,
        rows,
        columns,
        values,
        "values" if has_values and not is_counts else "interactions",
    )


def _coded(indices: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The ids in ascending order. They are hashed, since a side of 10^12 may hold three entries."""
    coded = pa.array(indices).dictionary_encode()
    distinct, ranks = np.unique(coded.dictionary.to_numpy(), return_inverse=True)
    return list(map(str, distinct.tolist())), ranks.astype(np.int32)[coded.indices.to_numpy()]
