"""How much memory work may use. A container's limit counts, though the machine's total ignores it."""

from pathlib import Path

import psutil

from app.errors import Problem
from app.settings import MIB, PREFIX, Settings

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
