import subprocess
import sys
from pathlib import Path

from benchmarks.__main__ import BENCHMARKS


def test_the_help_lists_every_benchmark():
    command = [sys.executable, "-m", "benchmarks", "--help"]
    shown = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True)
    assert all(f"{name}:" in shown.stdout for name in BENCHMARKS) and "15%" in shown.stdout
