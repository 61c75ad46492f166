"""Child processes for heavy requests, so that the server stays light and a crash costs one request.

One is kept warm, with the parsers imported and the kernels loaded. Without `warm_start`, a request starts it.
"""

import asyncio
import logging
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, FastAPI, Request
from starlette.requests import ClientDisconnect
from starlette.types import Receive

from app.background import repeating
from app.errors import Problem
from app.processes.budget import LIMIT_NAME, memory_limit, too_much_memory
from app.processes.scratch import clear_abandoned
from app.processes.supervisor import ChildProcess, Died, Preempted, TooLarge
from app.settings import MIB, Settings

SPARE_SECONDS = 30
# A child that grew by more than this is replaced.
RETIRE_BYTES = 128 * MIB
# Downloads can be long, so they queue among themselves and never hold up a change.
DOWNLOADS_AT_ONCE = 2

logger = logging.getLogger(__name__)


async def disconnected(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


class ProcessPool:
    def __init__(self, settings: Settings, program: str) -> None:
        self._settings = settings
        # A client is waiting for these processes, so their priority is between the server's and the jobs'.
        self._spawn = lambda: ChildProcess(settings, program, settings.threads, settings.job_niceness // 2)
        self._change_slots = CapacityLimiter(settings.max_concurrent_uploads)
        self._download_slots = CapacityLimiter(DOWNLOADS_AT_ONCE)
        self._lock = threading.Lock()
        # The idle processes, each with the time at which it became idle, from the earliest.
        self._idle = {self._spawn(): time.monotonic()} if settings.warm_start else {}
        self._busy: set[ChildProcess] = set()
        self._closed = False

    async def run(self, task: str, *arguments: Any) -> Any:
        """Call `module:function(database, settings, *arguments)`, named so that only the child imports it."""
        return await to_thread.run_sync(self._run, task, arguments, limiter=self._change_slots)

    async def write_download(self, request: Request, task: str, *arguments: Any) -> Any:
        """Like `run`, for a task that changes nothing, and so can be ended if its client goes away."""
        gone = asyncio.create_task(disconnected(request.receive))
        try:
            return await to_thread.run_sync(
                self._run, task, arguments, gone.done, limiter=self._download_slots
            )
        finally:
            gone.cancel()

    def _run(
        self, task: str, arguments: tuple[Any, ...], abandoned: Callable[[], bool] = lambda: False
    ) -> Any:
        def check() -> None:
            if abandoned():
                raise ClientDisconnect

        check()
        limit, child = memory_limit(self._settings), self._take()
        try:
            outcome = child.call((task, arguments), limit, check, count_warm=False)
        except TooLarge as stopped:
            raise too_much_memory("This request", stopped.used_bytes, limit) from None
        except Preempted as stopped:
            detail = (
                f"This request was stopped at {stopped.used_bytes // MIB} MiB: it did not fit beside earlier "
                f"jobs and requests; their limit {LIMIT_NAME} is {child.budget.limit_bytes}. Try again."
            )
            raise Problem(503, "out_of_memory", detail) from None
        except Died as cause:
            logger.error(f"A request's process {cause}.", extra=cause.log_fields)
            detail = "The process working on this request was killed, perhaps for lack of memory. Try again."
            raise Problem(503, "process_died", detail) from None
        finally:
            self._give_back(child)
        if isinstance(outcome, Problem):
            raise outcome
        return outcome

    def _take(self) -> ChildProcess:
        with self._lock:
            self._idle = {child: since for child, since in self._idle.items() if child.alive()}
            child = self._idle.popitem()[0] if self._idle else self._spawn()
            self._busy.add(child)
            return child

    def _give_back(self, child: ChildProcess) -> None:
        with self._lock:
            self._busy.discard(child)
            if child.alive() and child.growth() < RETIRE_BYTES and not self._closed:
                self._idle[child] = time.monotonic()
                return
            if self._settings.warm_start and not self._idle and not self._closed:
                self._idle[self._spawn()] = time.monotonic()
        child.kill()

    def retire_spares(self) -> None:
        """End the processes that have been idle for a while. One always stays."""
        with self._lock:
            for child, since in list(self._idle.items())[:-1]:
                if time.monotonic() - since > SPARE_SECONDS:
                    del self._idle[child]
                    child.kill()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for child in (*self._idle, *self._busy):
                child.kill()


@asynccontextmanager
async def run_process_pool(app: FastAPI, program: str) -> AsyncIterator[None]:
    await to_thread.run_sync(clear_abandoned, app.state.settings)
    app.state.children = ProcessPool(app.state.settings, program)
    try:
        with repeating("retiring of spare children", SPARE_SECONDS, app.state.children.retire_spares):
            yield
    finally:
        app.state.children.close()


async def _children(request: Request) -> ProcessPool:
    return request.app.state.children


ProcessPoolDep = Annotated[ProcessPool, Depends(_children)]
