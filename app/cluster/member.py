"""What lives on each Dask worker: a partition of the entries, and its own rows of the buffers last used."""

import pickle
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np

from core.data.bands import Bands
from core.data.layout import aligned_copy, aligned_zeros
from core.executor.partition import Partition
from core.executor.protocol import Part


@dataclass(frozen=True)
class Parcel:
    """Dask takes lists and tuples apart when it sends them, but pickles this whole."""

    content: Any


def kernel_name(kernel: Any) -> str:
    """Kernels travel by name: a pickled one would be compiled again instead of loaded from the cache."""
    return f"{kernel.py_func.__module__}:{kernel.py_func.__name__}"


class Member:
    """A Dask actor. Only `perform` is called from outside."""

    partition: Partition
    rows: np.ndarray

    def __init__(self, shards: range, threads: int) -> None:
        self.shards, self.threads = shards, threads

    def perform(self, parcel: Parcel) -> Parcel:
        """Run (method, arguments) pairs in order, and give the last result."""
        result = None
        for method, args in parcel.content:
            result = getattr(self if hasattr(self, method) else self.partition, method)(*args)
        return Parcel(result)

    def load(self, data: bytes, bands: Bands) -> None:
        vars(self).pop("partition", None)
        self.partition = Partition(pickle.loads(data), bands, self.shards, self.threads)
        self.own = slice(*bands.starts[0][[self.partition.own_bands.start, self.partition.own_bands.stop]])

    def hold(self, lines: int, own: np.ndarray, last: np.ndarray) -> None:
        # Kernels use global positions. The pages of other workers' rows are never touched, so cost nothing.
        self.rows = aligned_zeros(lines, own.shape[1], own.dtype)
        self.rows[-1] = last
        self.rows[self.own] = own

    def sweep(
        self, name: str, columns: tuple, args: tuple, part: Part, order: int, phase: int, last: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`columns` is the buffer's length, the slice of it that this phase meets, and that slice's lines.

        Gives those lines and, after the last phase, its rows.
        """
        size, visiting, lines = columns
        buffer = aligned_zeros(size, lines.shape[1], lines.dtype)
        buffer[visiting] = lines
        self.partition.sweep(resolve_name(name), (self.rows, buffer), _writable(args), part, order, phase)
        return buffer[visiting], self.rows[self.own] if last else None

    def side(self, name: str, side: int, own: tuple, args: tuple) -> tuple:
        own = _writable(own)
        self.partition.side(resolve_name(name), side, own, *_writable(args))
        return own

    def score(self, columns: np.ndarray, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        return self.partition.score_each((self.rows, _writable(columns)), part, width, _writable(limits))


def _writable(value: Any) -> Any:
    """Arrays arrive read-only and unaligned, which numba would take for new types and compile for."""
    if isinstance(value, np.ndarray):
        return aligned_copy(value) if value.ndim == 2 else value.copy()
    if isinstance(value, tuple):
        items = [_writable(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return value
