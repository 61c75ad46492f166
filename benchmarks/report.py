"""Timing things in turn, and printing what was found."""

import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import llvmlite.binding
import numpy as np

Figure = TypeVar("Figure")


def describe_machine(threads: int) -> str:
    cpu = llvmlite.binding.get_host_cpu_name()
    vectors = [name for name in ("avx2", "avx512f") if llvmlite.binding.get_host_cpu_features().get(name)]
    return f"{cpu} ({', '.join(vectors)}), Python {platform.python_version()}, {threads} threads"


def seconds(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def in_turn(repeats: int, *measures: Callable[[], Figure]) -> list[list[Figure]]:
    """Each measure's figures, taken A B A B …, so that a drift in the machine's speed touches all alike."""
    return [
        list(own) for own in zip(*([measure() for measure in measures] for _ in range(repeats)), strict=True)
    ]


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=np.float64))))


def spread(values: Sequence[float], scale: float = 1) -> str:
    """The median, then the range."""
    low, middle, high = (scale * pick(values) for pick in (min, statistics.median, max))
    digits = 0 if middle >= 100 else 1 if middle >= 10 else 2
    return f"{middle:,.{digits}f} ({low:,.{digits}f}–{high:,.{digits}f})"


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    return f"{statistics.median(above) / statistics.median(below):.2f}"


def table(title: str, header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    print(f"{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for line in lines:
        cells = (f"{cell:.4f}" if isinstance(cell, float) else str(cell) for cell in line)
        print(f"| {' | '.join(cells)} |", flush=True)
    print(flush=True)
