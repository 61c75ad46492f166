"""A child process, as its parent sees it: started, given tasks, watched and ended."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psutil

from app.processes.budget import Budget, Task, private_bytes, resident_bytes
from app.processes.child import PROGRESS
from app.settings import Settings

WATCH_SECONDS = 0.05
EXIT_SECONDS = 5
# Windows has no signal.SIGKILL.
SIGKILL = 9
# numba's and Arrow's threads are the only ones meant to be busy.
ONE_THREAD = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Died(Exception):
    """The message finishes the sentence "The process ..."."""

    def __init__(self, cause: str, traceback: str | None = None) -> None:
        super().__init__(cause)
        self.log_fields = {"exception": traceback} if traceback else {}


class TooLarge(Exception):
    """The task passed its own limit, so it would not fit even alone."""

    def __init__(self, used_bytes: int) -> None:
        self.used_bytes = used_bytes


class Preempted(Exception):
    """The task was within its own limit, but did not fit beside older ones."""

    def __init__(self, task: Task, used_bytes: int) -> None:
        self.task, self.used_bytes = task, used_bytes


class ChildProcess:
    """A child process. It is started early, so its imports and kernels are loaded when a task arrives."""

    def __init__(self, settings: Settings, program: str, threads: int, niceness: int) -> None:
        many_threads = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
        # multiprocessing will not do, since threads and priority must be set before anything is imported.
        # -P keeps the working directory, which may have an `app` of its own, off the path.
        self._process: subprocess.Popen[Any] = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.processes.child", program, str(niceness)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(ONE_THREAD, "1") | many_threads,
        )
        assert self._process.stdin and self._process.stdout
        self._stdin, self._stdout = self._process.stdin, self._process.stdout
        self.budget = Budget(settings)
        # How often it has said that its work is moving on.
        self.progress_count = 0
        # Under a launcher, this is not the process that was started.
        self._interpreter: psutil.Process | None = None
        self._pid = self._process.pid
        # Set once it is ready, or has died on the way.
        self._started = threading.Event()
        self._start_failure: Died | None = None
        self._warm_resident = self._warm_private = 0
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.send((settings, threads))
        threading.Thread(target=self._listen, name="child-replies", daemon=True).start()

    def wait_until_ready(self, check: Callable[[], None]) -> None:
        """Raises `Died` if it never will be. `check` may raise meanwhile, which ends the process."""
        try:
            while not self._started.wait(WATCH_SECONDS):
                check()
        except BaseException:
            self.kill()
            raise
        if self._start_failure:
            raise self._start_failure

    def call(self, message: object, limit_bytes: int, check: Callable[[], None], count_warm: bool) -> Any:
        """Send a task and wait for its reply. `check` may raise meanwhile. Any exception ends the process.

        What the process held when it became ready counts as the task's memory only with `count_warm`.
        """
        try:
            self.wait_until_ready(check)
            self.send(message)
            offset = (self._warm_resident if count_warm else 0) - self._warm_private
            reply = self._watch(Task(time.time_ns(), self._pid, offset), limit_bytes, check)
            if reply is Died:
                raise Died(self._cause_of_death())
            return reply
        except BaseException:
            self.kill()
            raise

    def send(self, message: object) -> None:
        with suppress(OSError, ValueError):  # It has died or been killed, which `_listen` reports.
            self._stdin.write(pickle.dumps(message))
            self._stdin.flush()

    def alive(self) -> bool:
        return self._process.poll() is None

    def growth(self) -> int:
        """The bytes that it has gained since it became ready. Allocators keep them after a large task."""
        return private_bytes(self._pid) - self._warm_private

    def _cause_of_death(self) -> str:
        status = self._process.wait()
        if status >= 0:
            return f"exited with status {status}"
        hint = ", as happens when the machine runs out of memory" if -status == SIGKILL else ""
        return f"was ended by signal {-status} ({signal.strsignal(-status)}){hint}"

    def kill(self) -> None:
        """End the process. That is always safe, since it writes only in transactions or under a lease."""
        if self._interpreter:
            with suppress(psutil.Error):
                self._interpreter.kill()
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._stdin.close()

    def _watch(self, task: Task, limit_bytes: int, check: Callable[[], None]) -> Any:
        try:
            while True:
                with suppress(queue.Empty):
                    return self._replies.get(timeout=WATCH_SECONDS)
                check()
                if (used := task.used_bytes()) > limit_bytes:
                    raise TooLarge(used)
                self.budget.report(task, used)
                if not self.budget.has_room(task, used):
                    raise Preempted(task, used)
        finally:
            self.budget.leave(task)

    def _listen(self) -> None:
        try:
            with self._stdout, suppress(EOFError, OSError, pickle.UnpicklingError, psutil.Error):
                self._pid = pickle.load(self._stdout)
                self._interpreter = psutil.Process(self._pid)
                if failure := pickle.load(self._stdout):
                    error, traceback = failure
                    self._start_failure = Died(f"met {error} as it started", traceback)
                    return
                self._warm_resident, self._warm_private = resident_bytes(self._pid), private_bytes(self._pid)
                self._started.set()
                while True:
                    if (reply := pickle.load(self._stdout)) is PROGRESS:
                        self.progress_count += 1
                    else:
                        self._replies.put(reply)
        finally:
            with suppress(subprocess.TimeoutExpired):  # If it is ending by itself, its status says why.
                self._process.wait(EXIT_SECONDS)
            self.kill()
            if not self._started.is_set() and not self._start_failure:
                self._start_failure = Died(f"{self._cause_of_death()} as it started")
            self._replies.put(Died)
            self._started.set()
