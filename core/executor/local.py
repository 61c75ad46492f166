"""The executor for one machine: one partition with every shard, and buffers that its threads share."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from core.data.bands import Bands
from core.data.layout import aligned_copy
from core.executor.partition import Partition
from core.executor.protocol import Part
from core.ids import SHARDS
from core.kernels.compiler import Kernel
from core.split import Data


@dataclass(eq=False)
class LocalBuffers:
    rows: np.ndarray
    columns: np.ndarray

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def copy(self) -> Self:
        return replace(self, rows=aligned_copy(self.rows), columns=aligned_copy(self.columns))

    def assign(self, other: Self) -> None:
        np.copyto(self.rows, other.rows)
        np.copyto(self.columns, other.columns)


class LocalExecutor(Partition):
    def __init__(self, threads: int) -> None:
        self.most_threads = threads

    def load(self, data: Data) -> None:
        # The old entries go before the new ones come.
        self.__dict__ = {"most_threads": self.most_threads}
        super().__init__(data, Bands.of(data.source), range(SHARDS), self.most_threads)

    def hold(self, rows: np.ndarray, columns: np.ndarray) -> LocalBuffers:
        return LocalBuffers(rows, columns)

    def epoch(self, kernel: Kernel, buffers: LocalBuffers, *args: Any, part: Part, order: int = 0) -> None:
        self.sweep(kernel, buffers.arrays(), args, part, order)

    def score(self, buffers: LocalBuffers, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        return self.score_each(buffers.arrays(), part, width, limits).sum(axis=0)
