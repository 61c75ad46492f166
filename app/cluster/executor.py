"""The engine's executor on Dask. Workers hold entries, which can be read again, and no other state.

So the step that a lost worker breaks off is simply done again, by the workers that are then present.
"""

import logging
import pickle
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from app.cluster.team import Call, Team, WorkerLost, kernel_name
from core.changes import Changes
from core.entries import Entries, concatenate
from core.errors import EngineError
from core.executor.local import LocalBuffers
from core.executor.protocol import COLUMNS, ROWS, Division, Part, Subshards
from core.ids import SHARDS
from core.kernels.arguments import Grouped
from core.kernels.compiler import Kernel
from core.likelihood import Likelihood
from core.run import Run
from core.split import Data

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
log = logging.getLogger(__name__)

ATTEMPTS = 4


@dataclass(eq=False)
class ClusterBuffers(LocalBuffers):
    # Stands for the rows' values, so that workers that have them already are not sent them again.
    stamp: object = field(default_factory=object)

    def assign(self, other: Self) -> None:
        super().assign(other)
        self.stamp = other.stamp


def _outliving_workers(
    step: Callable[Concatenate["ClusterExecutor", Arguments], Result],
) -> Callable[Concatenate["ClusterExecutor", Arguments], Result]:
    """Retry a step when a worker is lost. The step must change nothing until all workers have answered."""

    @wraps(step)
    def attempt(self: "ClusterExecutor", /, *args: Arguments.args, **named: Arguments.kwargs) -> Result:
        for _ in range(ATTEMPTS):
            try:
                if not self.members:
                    self.members, self.told, self.stamp = self.team.seat(), 0, None
                return step(self, *args, **named)
            except WorkerLost as lost:
                log.warning("Lost the Dask worker %s; doing the last step again", lost)
                self.members = 0
        detail = (
            f"A Dask worker was lost {ATTEMPTS} times in a row. Check the workers' logs and memory limits."
        )
        raise EngineError("cluster_worker_lost", detail)

    return attempt


class ClusterExecutor:
    subshards: Subshards

    def __init__(self, team: Team) -> None:
        self.team = team
        # The number of workers in use, which is a power of two, or 0 until they have been started.
        self.members = 0
        # The calls that made the entries what they are, and how many of those the members have had. They
        # ride along with the next call that has a result, which saves a round trip each.
        self.set_up: list[Call] = []
        self.told = 0
        # The stamp of the rows that the members have.
        self.stamp: object = None

    def load(self, data: Data) -> None:
        self.subshards = Subshards.of(data.source)
        # Opened inside the call, a database that a worker cannot reach is an error and not a dropped line.
        # The attributes stay here, since kernels are sent what they need of them.
        sealed = pickle.dumps(replace(data, attributes=(None, None)))
        self.set_up, self.told, self.stamp = [("load", (sealed, self.subshards))], 0, None

    def divide(self, division: Division) -> None:
        self.set_up.append(("divide", (division,)))

    def standardise(self, likelihood: Likelihood) -> None:
        self.set_up.append(("standardise", (likelihood,)))

    def revalue(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.set_up.append(("revalue", (function,)))

    def train_on_all(self) -> None:
        self.set_up.append(("train_on_all", ()))

    def hold(self, rows: np.ndarray, columns: np.ndarray) -> ClusterBuffers:
        return ClusterBuffers(rows, columns)

    @_outliving_workers
    def epoch(self, kernel: Kernel, buffers: ClusterBuffers, *args: Any, part: Part, order: int = 0) -> None:
        members, shares, columns = self.members, self._shares(COLUMNS), buffers.columns.copy()
        offset = order % self.subshards.count * members // self.subshards.count
        for phase in range(members):
            visiting = [shares[member ^ phase ^ offset] for member in range(members)]
            name, rest = kernel_name(kernel), (args, part, order, phase, phase == members - 1)
            each = [(name, (len(columns), share, columns[share]), *rest) for share in visiting]
            answers = self._call("sweep", each, buffers)
            for share, (lines, _) in zip(visiting, answers, strict=True):
                columns[share] = lines
        for share, (_, lines) in zip(self._shares(ROWS), answers, strict=True):
            buffers.rows[share] = lines
        buffers.columns[:] = columns
        buffers.stamp = self.stamp = object()

    @_outliving_workers
    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        shares = self._shares(side)
        each = [(kernel_name(kernel), side, tuple(array[share] for array in own), args) for share in shares]
        for share, changed in zip(shares, self._call("side", each), strict=True):
            for array, lines in zip(own, changed, strict=True):
                array[share] = lines

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return list(map(function, items))

    def score(self, buffers: ClusterBuffers, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        sums = self._ask_all("score", (buffers.columns, part, width, limits), buffers)
        return np.concatenate(sums).sum(axis=0)

    def shard(self, part: Part, shard: int) -> Entries:
        return self._ask_one("shard", (part, shard), shard)

    def observations(self, shard: int) -> Changes:
        return self._ask_one("observations", (shard,), shard)

    def pairs(self, side: int, subshard: int) -> Grouped:
        found = self._ask_one("pairs", (side, subshard), subshard // self.subshards.per_shard)
        # Arrays arrive read-only, which numba would compile for again.
        return Grouped(*(array.copy() for array in found))

    def count(self, part: Part) -> int:
        return sum(self._ask_all("count", (part,)))

    def sample(self, part: Part, every: int) -> Entries:
        return concatenate(self._ask_all("sample", (part, every)))

    @_outliving_workers
    def _ask_all(self, method: str, args: tuple, buffers: ClusterBuffers | None = None) -> list[Any]:
        return self._call(method, [args] * self.members, buffers)

    @_outliving_workers
    def _ask_one(self, method: str, args: tuple, shard: int) -> Any:
        owner = shard * self.members // SHARDS
        return self._call(method, [args if m == owner else None for m in range(self.members)])[owner]

    def _call(
        self, method: str, each: Sequence[tuple | None], buffers: ClusterBuffers | None = None
    ) -> list[Any]:
        """Call each member with its own arguments, after sending any set-up and rows that it lacks."""
        calls = [self.set_up[self.told :] for _ in each]
        for own, args, share in zip(calls, each, self._shares(ROWS), strict=True):
            if buffers and buffers.stamp is not self.stamp:
                own.append(("hold", (len(buffers.rows), buffers.rows[share], buffers.rows[-1])))
            if args is not None:
                own.append((method, args))
        self.told, self.stamp = len(self.set_up), buffers.stamp if buffers else self.stamp
        return self.team.send(calls)

    def _shares(self, side: int) -> list[slice]:
        """The positions of each member's rows, or columns."""
        edges = self.subshards.starts[side][:: self.subshards.count // self.members].tolist()
        return list(map(slice, edges[:-1], edges[1:]))


def run_on_cluster(address: str, run: Run, work: Callable[[Run], Result]) -> Result:
    with closing(Team(address, run)) as team:
        return work(replace(run, executor=ClusterExecutor(team)))
