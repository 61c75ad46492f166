"""The workers that a job uses: a member seated on each, and the calls to them."""

import time
from typing import Any

from app.cluster.member import Member, Parcel
from core.errors import EngineError
from core.ids import SHARDS
from core.run import Run

Call = tuple[str, tuple]

CONNECT_SECONDS = 10
# How long to wait for a first worker, and for a lost one to be replaced before going on with fewer.
WORKER_SECONDS = 30
POLL_SECONDS = 0.25


class WorkerLost(Exception):
    pass


class Team:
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
        """This frees the members' entries."""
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
