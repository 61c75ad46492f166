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

from app.errors import Problem
from app.settings import MIB, PREFIX, Settings
from app.storage.database import open_database

LIMIT_NAME = f"{PREFIX}MAX_MEMORY_BYTES"
# With no limit set, this share of the machine is for child processes. The rest is for serving.
CHILDREN_SHARE = 0.85
CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def memory_limit(settings: Settings) -> int:
    if settings.max_memory_bytes is not None:
        return int(settings.max_memory_bytes)
    return min(psutil.virtual_memory().total, *_cgroup_limits(), 2**63)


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


def _cgroup_limits() -> list[int]:
    files = [CGROUP_ROOT / "memory.max", CGROUP_ROOT / "memory/memory.limit_in_bytes"]
    # Outside a container, as under systemd, the limit is on this process's own group or one above it.
    for line in _read(OWN_CGROUPS).splitlines():
        if line.startswith("0::/"):
            group = Path(line.removeprefix("0::/"))
            files += [CGROUP_ROOT / folder / "memory.max" for folder in (group, *group.parents)]
    return [int(text) for text in map(_read, files) if text.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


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
