"""Child processes for heavy requests, so that the server stays light and a crash costs one request.

One is always kept warm, with the parsers imported and the kernels loaded.
"""

import asyncio
import os
import pickle
import selectors
import subprocess
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Any

import psutil
from anyio import CapacityLimiter, to_thread
from fastapi import Depends, FastAPI, Request
from starlette.requests import ClientDisconnect

from app.errors import Problem
from app.processes.memory import memory_limit, require_memory
from app.processes.scratch import clear_abandoned
from app.settings import Settings
from app.upkeep import repeating

WATCH_SECONDS = 0.1
SPARE_SECONDS = 30
# Allocators keep what they have had, so a child that grew by more than this is replaced.
RETIRE_BYTES = 128 * 1024**2
# Downloads can be long, so they queue among themselves and never hold up a change.
DOWNLOADS_AT_ONCE = 2


class _Child:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._warm_bytes: int | None = None
        self.idle_since = time.monotonic()
        self._process = subprocess.Popen(
            # -P keeps the working folder, which may have an `app` of its own, off the import path.
            [sys.executable, "-P", "-m", "app.matrices.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": str(settings.threads)},
            start_new_session=True,  # Ctrl-C is for the server, which then ends its children.
        )
        assert self._process.stdin and self._process.stdout
        self._tasks, self._answers = self._process.stdin, self._process.stdout
        with suppress(OSError):
            self._send(settings)

    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, task: str, arguments: tuple[Any, ...], abandoned: Callable[[], bool]) -> tuple[bool, Any]:
        """Whether the task succeeded, and its result or its error."""
        try:
            if self._warm_bytes is None:
                pickle.load(self._answers)
                self._warm_bytes = self._private_bytes()
            self._send((task, arguments))
            limit = memory_limit(self._settings)
            with selectors.DefaultSelector() as answered:
                answered.register(self._answers, selectors.EVENT_READ)
                while not answered.select(WATCH_SECONDS):
                    if abandoned():
                        raise ClientDisconnect
                    if (grown := self.growth()) > limit:
                        require_memory(self._settings, grown, "This request")
            return pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            detail = "The process working on this request was killed, perhaps for lack of memory. Try again."
            raise Problem(503, "process_died", detail) from None

    def growth(self) -> int:
        return self._private_bytes() - (self._warm_bytes or 0)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        with suppress(OSError):
            self._tasks.close()
        self._answers.close()

    def _private_bytes(self) -> int:
        try:
            memory = psutil.Process(self._process.pid).memory_info()
        except psutil.Error:
            return 0
        return memory.rss - getattr(memory, "shared", 0)

    def _send(self, message: Any) -> None:
        pickle.dump(message, self._tasks)
        self._tasks.flush()


class Children:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._change_slots = CapacityLimiter(settings.max_concurrent_uploads)
        self._download_slots = CapacityLimiter(DOWNLOADS_AT_ONCE)
        self._lock = threading.Lock()
        self._idle = [_Child(settings)]
        self._busy: set[_Child] = set()
        self._closed = False

    async def run(self, task: str, *arguments: Any) -> Any:
        """Call `module:function(database, settings, *arguments)`, named so that only the child imports it."""
        return await to_thread.run_sync(self._run, task, arguments, limiter=self._change_slots)

    async def write_download(self, request: Request, task: str, *arguments: Any) -> None:
        """Like `run`, for a task that changes nothing, and so can be ended if its client goes away."""

        async def disconnect() -> None:
            while (await request.receive())["type"] != "http.disconnect":
                pass

        gone = asyncio.create_task(disconnect())
        try:
            await to_thread.run_sync(self._run, task, arguments, gone.done, limiter=self._download_slots)
        finally:
            gone.cancel()

    def _run(
        self, task: str, arguments: tuple[Any, ...], abandoned: Callable[[], bool] = lambda: False
    ) -> Any:
        if abandoned():
            raise ClientDisconnect
        child, reusable = self._take(), False
        try:
            succeeded, outcome = child.call(task, arguments, abandoned)
            reusable = child.growth() < RETIRE_BYTES
        finally:
            self._give_back(child, reusable)
        if not succeeded:
            raise outcome
        return outcome

    def _take(self) -> _Child:
        with self._lock:
            while self._idle and not self._idle[-1].alive():
                self._idle.pop().close()
            child = self._idle.pop() if self._idle else _Child(self._settings)
            self._busy.add(child)
            return child

    def _give_back(self, child: _Child, reusable: bool) -> None:
        with self._lock:
            self._busy.discard(child)
            if reusable and not self._closed:
                child.idle_since = time.monotonic()
                self._idle.append(child)
                return
            if not self._idle and not self._closed:
                self._idle.append(_Child(self._settings))
        child.close()

    def retire_spares(self) -> None:
        """The children that a busy spell added wait a while for the next one. One child always stays."""
        with self._lock:
            while len(self._idle) > 1 and time.monotonic() - self._idle[0].idle_since > SPARE_SECONDS:
                self._idle.pop(0).close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.pop().close()
            for child in self._busy:
                child.kill()


@asynccontextmanager
async def run_children(app: FastAPI) -> AsyncIterator[None]:
    await to_thread.run_sync(clear_abandoned, app.state.settings)
    app.state.children = Children(app.state.settings)
    try:
        with repeating("spare children", SPARE_SECONDS, app.state.children.retire_spares):
            yield
    finally:
        app.state.children.close()


async def _children(request: Request) -> Children:
    return request.app.state.children


ChildrenDep = Annotated[Children, Depends(_children)]
