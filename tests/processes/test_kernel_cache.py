"""The compiled kernels that one process leaves for the next."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
from core.kernels.compiler import kernel

@kernel
def in_index(x): return x + 1

@kernel
def in_data(x): return x + 2

@kernel
def in_code(x): return x + 0x1122334455667788

kernels = in_index, in_data, in_code
assert [each(0) for each in kernels] == [1, 2, 0x1122334455667788]
print(sum(len(each.stats.cache_hits) for each in kernels))
"""


@pytest.mark.release
def test_damaged_kernels_are_compiled_again_and_then_cached_again(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def count_loaded():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return int(subprocess.check_output([sys.executable, tmp_path / "program.py"], env=environment))

    def damage(pattern, change):
        [file] = tmp_path.rglob(pattern)
        file.write_bytes(change(file.read_bytes()))

    assert count_loaded() == 0
    damage("*in_index*.nbi", lambda content: b"")
    damage("*in_data*.nbc", lambda content: content[: len(content) // 2])
    # This one would load, and give a wrong result.
    damage("*in_code*.nbc", lambda content: content.replace(bytes.fromhex("8877665544332211"), bytes(8)))
    assert [count_loaded(), count_loaded()] == [0, 3]
