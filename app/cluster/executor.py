"""The engine's executor on Dask. Rows stay with the worker that has their entries; columns travel."""

import pickle
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from app.cluster.member import kernel_name
from core.data.layout import aligned_zeros
from core.entries import Entries, concatenate
from core.executor.protocol import COLUMNS, ROWS, Division, Part
from core.ids import STRIPES
from core.kernels.arguments import Grouped
from core.kernels.compiler import Kernel
from core.objectives.scale import Scale
from core.split import Data

Call = tuple[str, tuple]
# Sends each member its list of calls, all at once, and gives each one's last result.
Send = Callable[[list[list[Call]]], list[Any]]


class ClusterBuffers:
    def __init__(
        self, executor: "ClusterExecutor", lines: int, last_row: np.ndarray, columns: np.ndarray
    ) -> None:
        self.executor, self.lines, self.last_row, self.columns = executor, lines, last_row, columns
        self.key = next(executor.keys)
        weakref.finalize(self, executor.defer, "drop", self.key)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        executor = self.executor
        rows = aligned_zeros(self.lines, len(self.last_row), self.last_row.dtype)
        rows[-1] = self.last_row
        for share, lines in zip(executor.shares[ROWS], executor.call_all("fetch", self.key), strict=True):
            rows[share] = lines
        return rows, self.columns

    def copy(self) -> "ClusterBuffers":
        copy = ClusterBuffers(self.executor, self.lines, self.last_row, self.columns.copy())
        self.executor.defer("copy", self.key, copy.key)
        return copy

    def assign(self, other: "ClusterBuffers") -> None:
        np.copyto(self.columns, other.columns)
        self.executor.defer("copy", other.key, self.key)


class ClusterExecutor:
    """`threads` has a number for each member, and there is a power of two of those."""

    def __init__(self, send: Send, threads: Sequence[int]) -> None:
        self.send, self.threads = send, threads
        self.size = STRIPES // len(threads)
        self.keys = count()
        # Calls with no result ride along with the next that has one, which saves a round trip each.
        self.waiting: list[list[Call]] = [[] for _ in threads]

    def defer(self, method: str, *args: Any) -> None:
        for calls in self.waiting:
            calls.append((method, args))

    def call(self, method: str, each: Sequence[tuple]) -> list[Any]:
        return self._flush([[(method, args)] for args in each])

    def _flush(self, each: list[list[Call]]) -> list[Any]:
        waiting, self.waiting = self.waiting, [[] for _ in self.threads]
        return self.send([earlier + calls for earlier, calls in zip(waiting, each, strict=True)])

    def call_all(self, method: str, *args: Any) -> list[Any]:
        return self.call(method, [args] * len(self.threads))

    def load(self, data: Data) -> None:
        firsts = range(0, STRIPES, self.size)
        # For rows and for columns, the positions of each member's stripes.
        self.shares = [
            [slice(ids.stripe_starts[first], ids.stripe_starts[first + self.size]) for first in firsts]
            for ids in (data.source.rows, data.source.columns)
        ]
        stripes = [range(first, first + self.size) for first in firsts]
        # Opened inside the call, a database that a worker cannot reach is an error and not a dropped line.
        # The attributes stay here, since kernels are sent what they need of them.
        sealed = pickle.dumps(replace(data, attributes=(None, None)))
        self.call(
            "load", [(sealed, own, threads) for own, threads in zip(stripes, self.threads, strict=True)]
        )

    def divide(self, division: Division) -> None:
        self.defer("divide", division)

    def standardise(self, scale: Scale) -> None:
        self.defer("standardise", scale)

    def revalue(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.defer("revalue", function)

    def train_on_all(self) -> None:
        self.defer("train_on_all")

    def hold(self, rows: np.ndarray, columns: np.ndarray) -> ClusterBuffers:
        buffers = ClusterBuffers(self, len(rows), rows[-1].copy(), columns)
        for calls, share in zip(self.waiting, self.shares[ROWS], strict=True):
            calls.append(("hold", (buffers.key, len(rows), rows[share], buffers.last_row)))
        return buffers

    def epoch(self, kernel: Kernel, buffers: ClusterBuffers, *args: Any, part: Part, order: int = 0) -> None:
        members, columns = range(len(self.threads)), buffers.columns
        for phase in members:
            visiting = [self.shares[COLUMNS][m ^ phase ^ order % STRIPES // self.size] for m in members]
            name, rest = kernel_name(kernel), (args, part, order, phase)
            each = [(name, buffers.key, (len(columns), share, columns[share]), *rest) for share in visiting]
            for share, lines in zip(visiting, self.call("sweep", each), strict=True):
                columns[share] = lines

    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        shares = self.shares[side]
        each = [(kernel_name(kernel), side, tuple(array[share] for array in own), args) for share in shares]
        for share, changed in zip(shares, self.call("side", each), strict=True):
            for array, lines in zip(own, changed, strict=True):
                array[share] = lines

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return list(map(function, items))

    def score(self, buffers: ClusterBuffers, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        return np.concatenate(self.call_all("score", buffers.key, buffers.columns, part, width, limits)).sum(
            axis=0
        )

    def stripe(self, part: Part, stripe: int) -> Entries:
        return self.call_all("stripe", part, stripe)[stripe // self.size]

    def pattern(self, side: int, stripe: int) -> Grouped:
        each: list[list[Call]] = [[] for _ in self.threads]
        each[stripe // self.size].append(("pattern", (side, stripe)))
        # Arrays arrive read-only, which numba would compile for again.
        return Grouped(*(array.copy() for array in self._flush(each)[stripe // self.size]))

    def count(self, part: Part) -> int:
        return sum(self.call_all("count", part))

    def sample(self, part: Part, every: int) -> Entries:
        return concatenate(self.call_all("sample", part, every))
