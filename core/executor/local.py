"""The executor for one machine: one shard, and buffers that its threads share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from core.data.layout import aligned_copy
from core.entries import Entries
from core.executor.protocol import Division, Part
from core.executor.shard import Shard
from core.ids import STRIPES
from core.kernels.compiler import Kernel
from core.objectives.scale import Scale
from core.split import Data


@dataclass(frozen=True, eq=False)
class LocalBuffers:
    rows: np.ndarray
    columns: np.ndarray

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def copy(self) -> "LocalBuffers":
        return LocalBuffers(aligned_copy(self.rows), aligned_copy(self.columns))

    def assign(self, other: "LocalBuffers") -> None:
        np.copyto(self.rows, other.rows)
        np.copyto(self.columns, other.columns)


class LocalExecutor:
    shard: Shard

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def load(self, data: Data) -> None:
        # The old entries go before the new ones come.
        vars(self).pop("shard", None)
        self.shard = Shard(data, range(STRIPES), self.threads)

    def divide(self, division: Division) -> None:
        self.shard.divide(division)

    def standardise(self, scale: Scale) -> None:
        self.shard.standardise(scale)

    def train_on_all(self) -> None:
        self.shard.train_on_all()

    def hold(self, rows: np.ndarray, columns: np.ndarray) -> LocalBuffers:
        return LocalBuffers(rows, columns)

    def epoch(self, kernel: Kernel, buffers: LocalBuffers, *args: Any, part: Part, order: int = 0) -> None:
        self.shard.sweep(kernel, buffers.arrays(), args, part, order)

    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        self.shard.side(kernel, side, own, args)

    def score(self, buffers: LocalBuffers, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        return self.shard.score(buffers.arrays(), part, width, limits).sum(axis=0)

    def count(self, part: Part) -> int:
        return self.shard.count(part)

    def sample(self, part: Part, every: int) -> Entries:
        return self.shard.sample(part, every)
