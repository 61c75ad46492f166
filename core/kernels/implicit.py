"""Kernels for implicit feedback: a sweep of iALS, and the Gram matrix of EASE."""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, dot_like, fetch
from core.kernels.fitness import longest, zeros
from core.kernels.vector import (
    LANES,
    fma,
    get,
    lanes_of,
    load,
    load_like,
    put,
    splat,
    splat_for,
    splat_like,
    store,
    width_of,
)


class Implicit(NamedTuple):
    """The inputs that all vectors of one side share in a sweep of iALS."""

    # The other side, on axes that make its Gram matrix diagonal.
    other: Array
    gram: Array
    # Each lane's mean square over entries.
    exposure: Array
    # An entry's weight w is its value, times its own id's confidence, times this of the other side's id.
    confidences: Array
    steps: int
    # The `line_type` of the vectors' width.
    line: tuple


@inline
def _add(target: Array, times: object, source: Array, at: int, width: int) -> None:
    """`times` is a vector, and as many lanes are taken at a time."""
    for lane in range(0, width, lanes_of(times)):
        store(target, lane, fma(times, load_like(source, at + lane, times), load_like(target, lane, times)))


@inline
def _add_gradient(out: Array, x: Array, target: float, entries: tuple, shared: Implicit) -> None:
    """out += Σ w·(target − x·y)·y over one line's entries, whose `others` have room to look ahead."""
    width = width_of(shared.line)
    (others, first, weights, n), y, like = entries, shared.other, splat_for(0, shared.line)
    for j in range(n):
        fetch(y, get(others, first + j + AHEAD) * width, width)
        at = get(others, first + j) * width
        error = target - dot_like(x, 0, y, at, width, like)
        _add(out, splat_like(get(weights, j) * error, like), y, at, width)


@kernel
def ials_sweep(
    grouped: Grouped, buffer: Array, penalties: Array, confidences: Array, shared: Implicit
) -> None:
    """Move each line x towards the minimum of Σ w(1 − x·y)² + Σ (x·y)² + λ‖x‖², by conjugate gradients.

    The first sum is over its entries, and the second over every id of the other side. The system's diagonal,
    as if its entries were typical ones, preconditions it.
    """
    (starts, others, values), width = grouped, buffer.shape[1]
    weights = zeros(longest(starts))
    residual, scaled, direction, bend = zeros(width), zeros(width), zeros(width), zeros(width)
    for k in range(len(buffer)):
        x, penalty, mass = buffer[k], splat(penalties[k]), 0.0
        first, n = starts[k], starts[k + 1] - starts[k]
        for j in range(n):
            put(
                weights,
                j,
                get(values, first + j) * confidences[k] * get(shared.confidences, get(others, first + j)),
            )
            mass += get(weights, j)
        entries = (others, first, weights, n)
        for lane in range(0, width, LANES):
            store(residual, lane, splat(0) - (load(shared.gram, lane) + penalty) * load(x, lane))
            store(direction, lane, splat(0))
        _add_gradient(residual, x, np.float32(1), entries, shared)
        before = np.float32(1)
        for _ in range(shared.steps):
            for lane in range(0, width, LANES):
                diagonal = fma(splat(mass), load(shared.exposure, lane), load(shared.gram, lane) + penalty)
                store(scaled, lane, load(residual, lane) / diagonal)
            size = dot(residual, 0, scaled, 0, width)
            if size < 1e-20:
                break
            for lane in range(0, width, LANES):
                d = fma(splat(size / before), load(direction, lane), load(scaled, lane))
                store(direction, lane, d)
                store(bend, lane, splat(0) - (load(shared.gram, lane) + penalty) * d)
            _add_gradient(bend, direction, np.float32(0), entries, shared)
            length, before = -size / dot(direction, 0, bend, 0, width), size
            _add(x, splat(length), direction, 0, width)
            _add(residual, splat(length), bend, 0, width)


@kernel
def add_cooccurrences(grouped: Grouped, gram: Array, shares: int, share: int) -> None:
    """gram += XᵀX on and below the diagonal, for every `shares`-th line. Each id's `others` must ascend."""
    starts, others, values = grouped
    for k in range(len(starts) - 1):
        for j in range(starts[k], starts[k + 1]):
            if get(others, j) % shares == share:
                line, value = np.int64(get(others, j)) * len(gram), get(values, j)
                for i in range(starts[k], j + 1):
                    at = line + get(others, i)
                    put(gram, at, get(gram, at) + value * get(values, i))
