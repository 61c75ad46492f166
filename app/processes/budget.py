"""One memory budget for all jobs and requests of a deployment on this machine.

Each running task has an empty file in a folder, whose name says how to measure it. So supervisors in
different processes see the same tasks, and with no lock agree on which must give way: older tasks come
first, since stopping a younger one loses less work, and the oldest always finishes.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from app.processes.memory import shared_limit
from app.settings import Settings
from app.storage.database import open_database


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

    def is_running(self) -> bool:
        """A killed supervisor leaves its file behind, and the pid may since have gone to another process."""
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            # The system gives the time of creation only to about a second.
            return process.create_time() < self.started_ns / 1e9 + 2 and process.status() != "zombie"
        return False


class Budget:
    def __init__(self, settings: Settings) -> None:
        self.limit_bytes = shared_limit(settings)
        self._user = os.getuid() if hasattr(os, "getuid") else 0
        deployment = f"{self._user} {open_database(settings.database_url)!r} {self.limit_bytes}"
        digest = hashlib.sha256(deployment.encode(errors="replace")).hexdigest()[:16]
        self._folder = Path(settings.temp_dir or tempfile.gettempdir(), f"a2bas-memory-{digest}")

    def enter(self, task: Task) -> None:
        """If the folder cannot be written, as on a full disk, other tasks do not see this one."""
        with suppress(OSError):
            if not self._file(task).exists():
                self._folder.mkdir(mode=0o700, exist_ok=True)
                self._file(task).touch()

    def leave(self, task: Task) -> None:
        with suppress(OSError):
            self._file(task).unlink()
            self._folder.rmdir()

    def has_room(self, task: Task, used_bytes: int) -> bool:
        taken = 0
        for older in sorted(other for other in self._tasks() if other < task):
            # One that does not fit is about to be stopped, so it displaces no other.
            if self._fits(taken, size := older.used_bytes()):
                taken += size
        return self._fits(taken, used_bytes)

    def _file(self, task: Task) -> Path:
        return self._folder / "_".join(map(str, task))

    def _fits(self, taken: int, size: int) -> bool:
        return not taken or taken + size <= self.limit_bytes

    def _tasks(self) -> Iterator[Task]:
        with suppress(OSError):
            if self._folder.lstat().st_uid != self._user:
                return  # Another user of a shared temporary folder could list any task there.
            for file in self._folder.glob("*_*_*"):
                if (task := Task(*map(int, file.name.split("_")))).is_running():
                    yield task
                else:
                    file.unlink(missing_ok=True)
