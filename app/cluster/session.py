"""One job's use of a cluster: connect, seat a member on each worker, and start again if one is lost."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from app.cluster.executor import Call, ClusterExecutor
from app.cluster.member import Member, Parcel
from core.errors import EngineError
from core.ids import STRIPES
from core.run import Run

Result = TypeVar("Result")
log = logging.getLogger(__name__)

CONNECT_SECONDS = 10
# How long to wait for a first worker, and for a lost one to be replaced before going on with fewer.
WORKER_SECONDS = 30
POLL_SECONDS = 0.25
ATTEMPTS = 4


class WorkerLost(Exception):
    pass


def run_on_cluster(address: str, run: Run, work: Callable[[Run], Result]) -> Result:
    """Results do not depend on how stripes are shared out, so work that starts again ends the same."""
    try:
        from distributed import Client
    except ImportError as error:
        detail = (
            "A2BAS_DASK_SCHEDULER is set, but Dask is not installed; install a2bas with its cluster extra."
        )
        raise EngineError("cluster_unavailable", detail) from error
    wanted = 1
    for _ in range(ATTEMPTS):
        try:
            # Actors find their connection through the default client, and closing it frees their entries.
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=True, direct_to_workers=True)
        except (OSError, ValueError) as error:
            raise _unreachable(address) from error
        with client:
            team = Team(client, address, run)
            try:
                threads = team.seat(wanted)
                wanted = len(threads)
                return work(replace(run, executor=ClusterExecutor(team.send, threads)))
            except WorkerLost as lost:
                log.warning("Lost the Dask worker %s; starting the work again", lost)
    detail = f"A Dask worker was lost {ATTEMPTS} times over. Check the workers' logs and memory limits."
    raise EngineError("cluster_worker_lost", detail)


class Team:
    def __init__(self, client: Any, address: str, run: Run) -> None:
        self.client, self.address, self.run = client, address, run
        self.workers: list[str] = []
        self.seats: list[Any] = []
        self.members: list[Any] = []

    def seat(self, wanted: int) -> list[int]:
        """Use as many workers as divide the stripes evenly. Returns each one's threads."""
        deadline = time.monotonic() + WORKER_SECONDS
        while len(present := self._present()) < wanted and time.monotonic() < deadline:
            self.run.check()
            time.sleep(POLL_SECONDS)
        if not present:
            raise EngineError("cluster_unavailable", f"The Dask scheduler at {self.address} has no workers.")
        self.workers = sorted(present)[: min(STRIPES, 1 << len(present).bit_length() - 1)]
        self.seats = [
            self.client.submit(Member, actor=True, workers=[worker], pure=False) for worker in self.workers
        ]
        try:
            self.members = [
                self._await(seat, worker) for seat, worker in zip(self.seats, self.workers, strict=True)
            ]
        except ImportError as error:
            detail = f"A Dask worker cannot import a2bas ({error}); install the same release on every worker."
            raise EngineError("cluster_unavailable", detail) from error
        return [present[worker] for worker in self.workers]

    def send(self, calls: list[list[Call]]) -> list[Any]:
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
