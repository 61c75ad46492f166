"""The memory and the CPU time that Linux's control groups, of version 1 or 2, allow this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path("/sys/fs/cgroup")
OWN_GROUPS = Path("/proc/self/cgroup")


def usable_memory() -> int:
    """The container's or the service's limit, or else the machine's memory."""
    return memory_scope()[0]


def memory_scope() -> tuple[int, int]:
    """The tightest limit, and the inode of the group that sets it, which all containers see alike, or 0."""
    limits = [(psutil.virtual_memory().total, 0)]
    for group in _groups("memory"):
        with suppress(OSError, ValueError):
            limits.append((int(_read(group, "memory.max", "memory.limit_in_bytes")), group.stat().st_ino))
    return min(limits)


def cpu_quotas() -> Iterator[int]:
    """In cores, rounded up. They do not show in the affinity mask."""
    for group in _groups("cpu"):
        with suppress(ValueError):
            quota, period = map(int, _read(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us").split())
            if quota > 0:
                yield math.ceil(quota / period)


def _groups(controller: str) -> set[Path]:
    """This process's group and those above it. In a container, its own may be mounted as the topmost."""
    groups = {ROOT, ROOT / controller}
    for line in _read(OWN_GROUPS.parent, OWN_GROUPS.name).splitlines():
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree and names no controller. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            tree, own = ROOT / controller if controllers else ROOT, Path(path.lstrip("/"))
            groups |= {tree / group for group in (own, *own.parents)}
    return groups


def _read(folder: Path, *names: str) -> str:
    """The text of those of the files that exist."""
    text = ""
    for name in names:
        with suppress(OSError):
            text += (folder / name).read_text(errors="replace")
    return text
