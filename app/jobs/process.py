"""The child process that does a job's work, as its worker sees it. child.py is the other end."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import psutil

from app.settings import Settings

READY = "ready"
CANCEL = "cancel"
# numba's threads are the only ones meant to be busy.
ONE_THREAD = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Ending:
    """How an attempt ended. With no code, the job needs nothing more: it succeeded, or is no longer ours."""

    code: str | None = None
    detail: str = ""
    retry: bool = False


class JobProcess:
    """Started ahead of need, so that it has its imports and kernels loaded by the time a job arrives."""

    def __init__(self, settings: Settings, threads: int, notify: Callable[[], object]) -> None:
        environment = os.environ | dict.fromkeys(ONE_THREAD, "1") | {"NUMBA_NUM_THREADS": str(threads)}
        # Not multiprocessing: thread counts and priority must be set before anything is imported.
        # -P keeps the working directory, which may have an `app` of its own, off the path.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.jobs.child", str(settings.job_niceness)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )
        self.pid = self._process.pid
        self.ready = False
        self.dead = False
        self.idle_bytes = 0
        self.endings: deque[Ending] = deque()
        self._notify = notify
        self.send((settings, threads))
        threading.Thread(target=self._listen, name="job-process", daemon=True).start()

    def send(self, message: object) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # It has died, which `_listen` reports.
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()

    def resident_bytes(self) -> int:
        try:
            return int(psutil.Process(self.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def cause_of_death(self) -> str:
        status = self._process.wait()
        if status >= 0:
            return f"exited with status {status}"
        hint = ", as happens when the machine runs out of memory" if -status == signal.SIGKILL else ""
        return f"was ended by signal {-status} ({signal.strsignal(-status)}){hint}"

    def kill(self) -> None:
        """Safe at any moment: all that it writes is in transactions, or staged under a lease."""
        assert self._process.stdin is not None
        self._process.kill()
        self._process.wait()
        self.dead = True
        with suppress(OSError):
            self._process.stdin.close()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as replies, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                reply = pickle.load(replies)
                if reply == READY:
                    self.idle_bytes = self.resident_bytes()
                    self.ready = True
                else:
                    self.endings.append(reply)
                self._notify()
        self.dead = True
        self._notify()
