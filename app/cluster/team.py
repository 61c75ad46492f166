"""The Dask workers that a job uses: the actor on each of them, and the calls to those actors."""

import pickle
import time
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np

from core.data.layout import aligned_copy, aligned_zeros
from core.errors import EngineError
from core.executor.local import Partition
from core.executor.protocol import Part, Subshards
from core.ids import SHARDS
from core.run import Run


@dataclass(frozen=True)
class Parcel:
    """Dask takes lists and tuples apart when it sends them, but pickles this whole."""

    content: Any


def kernel_name(kernel: Any) -> str:
    """Kernels travel by name: a pickled one would be compiled again instead of loaded from the cache."""
    return f"{kernel.py_func.__module__}:{kernel.py_func.__name__}"


class Member:
    """A Dask actor that holds a partition of the entries, and its own rows of the buffers last used.

    Only `perform` is called from outside.
    """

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

    def load(self, data: bytes, subshards: Subshards) -> None:
        vars(self).pop("partition", None)
        self.partition = Partition(pickle.loads(data), subshards, self.shards, self.threads)
        self.own = slice(
            *subshards.starts[0][[self.partition.own_subshards.start, self.partition.own_subshards.stop]]
        )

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


Call = tuple[str, tuple]

CONNECT_SECONDS = 10
# How long to wait for a first worker, and for a lost one to be replaced before going on with fewer.
WORKER_SECONDS = 30
POLL_SECONDS = 0.25


class WorkerLost(Exception):
    pass


class Team:
    """A job's connection to the scheduler, and the `Member` on each of its workers."""

    def __init__(self, address: str, run: Run) -> None:
        self.address, self.run = address, run
        self.client: Any = None
        self.workers: list[str] = []
        self.seats: list[Any] = []
        self.members: list[Any] = []

    def seat(self) -> int:
        """Start afresh on as many workers as divide the shards evenly. Returns how many."""
        self._connect()
        wanted, deadline = len(self.workers) or 1, time.monotonic() + WORKER_SECONDS
        while len(present := self._present()) < wanted and time.monotonic() < deadline:
            self.run.check()
            time.sleep(POLL_SECONDS)
        if not present:
            raise EngineError("cluster_unavailable", f"The Dask scheduler at {self.address} has no workers.")
        self.workers = sorted(present)[: min(SHARDS, 1 << len(present).bit_length() - 1)]
        size = SHARDS // len(self.workers)
        self.seats = [
            self.client.submit(
                Member, range(first, first + size), present[worker], actor=True, workers=[worker], pure=False
            )
            for first, worker in zip(range(0, SHARDS, size), self.workers, strict=True)
        ]
        try:
            self.members = [
                self._await(seat, worker) for seat, worker in zip(self.seats, self.workers, strict=True)
            ]
        except ImportError as error:
            detail = f"A Dask worker cannot import a2bas ({error}); install the same release on every worker."
            raise EngineError("cluster_unavailable", detail) from error
        return len(self.workers)

    def close(self) -> None:
        """Close the connection, which frees the members' entries."""
        if self.client:
            self.client.close()

    def _connect(self) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            detail = (
                "A2BAS_DASK_SCHEDULER is set, but Dask is not installed; "
                "install a2bas with its cluster extra."
            )
            raise EngineError("cluster_unavailable", detail) from error
        self.close()
        try:
            # Actors find their connection through the default client.
            self.client = Client(
                self.address, timeout=CONNECT_SECONDS, set_as_default=True, direct_to_workers=True
            )
        except (OSError, ValueError) as error:
            raise _unreachable(self.address) from error

    def send(self, calls: list[list[Call]]) -> list[Any]:
        """Send each member its calls, all at once, and give each one's last result."""
        try:
            sent = [member.perform(Parcel(own)) for member, own in zip(self.members, calls, strict=True)]
        except (RuntimeError, ValueError) as error:
            # Dask refuses a call to an actor whose worker it knows to be gone.
            raise WorkerLost(error) from error
        return [
            self._await(answer, worker).content for answer, worker in zip(sent, self.workers, strict=True)
        ]

    def _await(self, answer: Any, worker: str) -> Any:
        while True:
            try:
                return answer.result(timeout=POLL_SECONDS)
            except TimeoutError:
                self.run.check()
                self._require_all()
            except Exception as error:
                # The scheduler hears of a death a moment after the call to that worker breaks.
                time.sleep(2 * POLL_SECONDS)
                self._require_all()
                if isinstance(error, OSError):
                    raise WorkerLost(worker) from error
                raise

    def _require_all(self) -> None:
        present = self._present()
        for worker in self.workers:
            if worker not in present:
                raise WorkerLost(worker)

    def _present(self) -> dict[str, int]:
        try:
            if self.client.status == "running":
                return self.client.nthreads()
        except OSError as error:
            raise _unreachable(self.address) from error
        raise _unreachable(self.address)


def _unreachable(address: str) -> EngineError:
    detail = f"The Dask scheduler at {address} cannot be reached. Start it, or unset A2BAS_DASK_SCHEDULER."
    return EngineError("cluster_unavailable", detail)
