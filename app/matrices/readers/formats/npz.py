"""Sparse matrices as `scipy.sparse.save_npz` writes them. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.gathering.indexed import indexed_reading
from app.matrices.readers.refusal import Refusal, damaged, listed, shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.numbers import Numbers, describe_bad_value
from app.matrices.readers.unwrap import ARCHIVE_ERRORS


def read_npz(path: Path, context: Context) -> Reading:
    try:
        with zipfile.ZipFile(path) as archive:
            rows, columns, data = _entries(archive, context)
    except (*ARCHIVE_ERRORS, KeyError, TypeError, SyntaxError, TokenError) as error:
        raise damaged("npz", error) from error
    context.read_as |= {"layout": "triples", "index_base": 0}
    values = Numbers(context).finished(data)
    bad = np.flatnonzero(np.isinf(values))
    if len(bad):
        fault = Fault(int(bad[0]), "bad_value", describe_bad_value(str(data[bad[0]])))
        context.reject(fault, lambda at: (None, f"row {rows[at]}, column {columns[at]}"), len(bad))
    return indexed_reading(rows, columns, values, context)


def _entries(archive: zipfile.ZipFile, context: Context) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from scipy import sparse  # a fifth of a second, which other formats need not wait for

    names = archive.namelist()
    if "format.npy" not in names:
        detail = f"The npz file holds {listed(names)}, not a sparse matrix. Use scipy.sparse.save_npz."
        raise Refusal("unsupported_format", detail)
    kind = _array(archive, "format", "SU", context).item()
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind not in ("coo", "csr", "csc"):
        raise Refusal("unsupported_format", f"The sparse format {shown(kind)} is not read. Save it as csr.")
    shape = tuple(_array(archive, "shape", "iu", context).tolist())
    if len(shape) != 2:
        raise Refusal("unsupported_format", f"The array has {len(shape)} dimensions; a matrix has two.")
    data = _array(archive, "data", "biuf", context)
    # SciPy checks the indices. Values stay out of it, since it takes only some of NumPy's types.
    marks = np.ones(data.shape, bool)
    if kind != "coo":
        parts = (marks, _array(archive, "indices", "iu", context), _array(archive, "indptr", "iu", context))
        matrix = (sparse.csr_array if kind == "csr" else sparse.csc_array)(parts, shape=shape)
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise ValueError("indptr must not decrease")
        matrix = matrix.tocoo()
    elif "coords.npy" in names:
        matrix = sparse.coo_array((marks, tuple(_array(archive, "coords", "iu", context))), shape=shape)
    else:
        coordinates = (_array(archive, "row", "iu", context), _array(archive, "col", "iu", context))
        matrix = sparse.coo_array((marks, coordinates), shape=shape)
    return matrix.row, matrix.col, data[: matrix.nnz]


def _array(archive: zipfile.ZipFile, name: str, kinds: str, context: Context) -> np.ndarray:
    """One array, once its header has been held against the limit and the bytes that are really there."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.kind not in kinds:
            what = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype.name} values"
            raise Refusal("unsupported_format", f"The npz array {name!r} holds {what}.")
        count = math.prod(shape)
        if name not in ("format", "shape"):
            context.check_entries(count // 2 if name == "coords" else count - (name == "indptr"))
        if count * dtype.itemsize > member.file_size:
            raise damaged("npz", f"{name} claims {count} elements")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
