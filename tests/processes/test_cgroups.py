"""The limits of a container or a service, from the files in which Linux shows them."""

import psutil
import pytest

from app import cgroups
from app.processes.budget import Budget, Task, memory_limit
from app.settings import GIB, MIB, Settings, default_cache_bytes

V1_GROUPS = "5:memory:/slice/unit\n4:cpu,cpuacct:/slice/unit\n0::/\n"
V1_UNLIMITED = 9223372036854771712
LAYOUTS = {
    "a container, version 2": ("0::/\n", {"memory.max": GIB, "cpu.max": "50000 100000"}),
    "a service, version 2": (
        "0::/slice/unit\n",
        {"slice/unit/memory.max": "max", "slice/memory.max": GIB, "slice/unit/cpu.max": "50000 100000"},
    ),
    "a container, version 1": (
        V1_GROUPS,
        {"memory/memory.limit_in_bytes": GIB, "cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000},
    ),
    "a service, version 1": (
        V1_GROUPS,
        {
            "memory/memory.limit_in_bytes": V1_UNLIMITED,
            "memory/slice/unit/memory.limit_in_bytes": GIB,
            "cpu/slice/cpu.cfs_quota_us": 50000,
            "cpu/slice/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.fixture
def join(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "OWN_GROUPS", tmp_path / "own")

    def join(groups, files):
        (tmp_path / "own").write_text(groups)
        for name, value in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")

    return join


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_defaults_keep_within_a_groups_limits(join, layout):
    join(*LAYOUTS[layout])
    settings = Settings()
    assert (memory_limit(settings), settings.threads, settings.cache_bytes) == (GIB, 1, GIB // 10)
    assert default_cache_bytes(server_processes=4) == GIB // 40
    given = Settings(max_memory_bytes="1KiB", cache_bytes="3GiB")
    assert (memory_limit(given), given.cache_bytes) == (1024, 3 * GIB)


def test_a_group_with_no_limits_has_the_whole_machine(join):
    files = {"memory/memory.limit_in_bytes": V1_UNLIMITED, "memory.max": "max", "cpu.max": "max 100000"}
    join(V1_GROUPS, files | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000})
    assert memory_limit(Settings()) == psutil.virtual_memory().total
    assert list(cgroups.cpu_quotas()) == []


def test_groups_with_a_limit_each_do_not_share_a_budget(join, sqlite_url, tmp_path):
    def budget_in(group):
        join(f"0::/{group}\n", {f"{group}/memory.max": GIB})
        return Budget(Settings(database_url=sqlite_url, temp_dir=tmp_path))

    budget_in("one").report(Task(1, 1, 0), 800 * MIB)
    assert [budget_in(group).has_room(Task(2, 1, 0), 800 * MIB) for group in ("one", "two")] == [False, True]
