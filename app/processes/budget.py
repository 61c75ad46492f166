"""One memory budget for all jobs and requests of a deployment on this machine.

Each running task has a file in a folder, which its supervisor keeps one byte long for each MiB that the task
uses. So supervisors see the same tasks, even from containers that cannot see each other's processes, and with
no lock agree on which must give way: older tasks come first, since stopping a younger one loses less work,
and the oldest always finishes.
"""

import hashlib
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from app.cgroups import memory_scope, usable_memory
from app.errors import Problem
from app.settings import CHILDREN_SHARE, MIB, PREFIX, Settings
from app.storage.database import open_database

LIMIT_NAME = f"{PREFIX}MAX_MEMORY_BYTES"
# A task whose file has not been touched for so long has lost its supervisor, and ended with it.
SILENT_SECONDS = 5


def memory_limit(settings: Settings) -> int:
    return int(settings.max_memory_bytes or usable_memory())


def shared_limit(settings: Settings) -> int:
    """For all jobs and requests at once."""
    return int(settings.max_memory_bytes or memory_limit(settings) * CHILDREN_SHARE)


def over_memory(detail: str, limit: int) -> Problem:
    return Problem(413, "limit_exceeded", detail, limit=LIMIT_NAME, limit_value=limit)


def require_memory(settings: Settings, needed_bytes: int, what: str) -> None:
    """Refuse work, described by `what`, before it starts, if its estimate does not fit."""
    if needed_bytes > (limit := memory_limit(settings)):
        raise too_much_memory(what, needed_bytes, limit)


def too_much_memory(what: str, needed_bytes: int, limit: int) -> Problem:
    needs = f"{what} needs about {needed_bytes / MIB:,.0f} MiB of memory"
    return over_memory(f"{needs}; the limit {LIMIT_NAME} is {limit}.", limit)


def job_too_large(what: str, size_bytes: int, share: int) -> str:
    return (
        f"The job {what} {size_bytes // MIB} MiB, and its share of the limit {LIMIT_NAME} is {share} "
        f"({share // MIB} MiB). Use fewer factors, allow more memory, or train on a cluster."
    )


def resident_bytes(pid: int) -> int:
    with suppress(psutil.Error):
        return psutil.Process(pid).memory_info().rss
    return 0


def private_bytes(pid: int) -> int:
    """Without libraries and mapped files, which the system can drop and read again."""
    with suppress(psutil.Error):
        memory = psutil.Process(pid).memory_info()
        return memory.rss - getattr(memory, "shared", 0)
    return 0


class Task(NamedTuple):
    started_ns: int
    pid: int
    # Added to the process's private bytes, to give what counts as the task's.
    offset_bytes: int

    def used_bytes(self) -> int:
        return max(0, private_bytes(self.pid) + self.offset_bytes)


class Budget:
    def __init__(self, settings: Settings) -> None:
        self.limit_bytes = shared_limit(settings)
        self._user = os.getuid() if hasattr(os, "getuid") else 0
        # Containers that have a limit each do not share it, even if it is the same number.
        scope = settings.max_memory_bytes or memory_scope()
        deployment = f"{self._user} {open_database(settings.database_url)!r} {scope}"
        digest = hashlib.sha256(deployment.encode(errors="replace")).hexdigest()[:16]
        self._folder = Path(settings.temp_dir or tempfile.gettempdir(), f"a2bas-memory-{digest}")

    def report(self, task: Task, used_bytes: int) -> None:
        """If the folder cannot be written, as on a full disk, other tasks do not see this one."""
        with suppress(OSError):
            # Each time, since a task that ends may take the folder away.
            self._folder.mkdir(mode=0o700, exist_ok=True)
            if self._is_ours():
                self._file(task).touch()
                os.truncate(self._file(task), used_bytes // MIB)

    def leave(self, task: Task) -> None:
        with suppress(OSError):
            self._file(task).unlink()
            self._folder.rmdir()

    def has_room(self, task: Task, used_bytes: int) -> bool:
        taken = 0
        for size in self._sizes_before(task):
            # One that does not fit is about to be stopped, so it displaces no other.
            if self._fits(taken, size):
                taken += size
        return self._fits(taken, used_bytes)

    def _file(self, task: Task) -> Path:
        """Names sort from the oldest task to the youngest."""
        return self._folder / f"{task.started_ns:020}_{task.pid}_{task.offset_bytes}"

    def _fits(self, taken: int, size: int) -> bool:
        return not taken or taken + size <= self.limit_bytes

    def _is_ours(self) -> bool:
        """Another user of a shared temporary folder could have made it, and put any file or link there."""
        return self._folder.lstat().st_uid == self._user

    def _sizes_before(self, task: Task) -> Iterator[int]:
        files = []
        with suppress(OSError):
            files = sorted(self._folder.iterdir()) if self._is_ours() else []
        for file in files:
            with suppress(OSError):  # Its task has just ended.
                if abs(time.time() - (status := file.stat()).st_mtime) > SILENT_SECONDS:
                    file.unlink()
                elif file < self._file(task):
                    yield status.st_size * MIB
