"""Searches by one beetle for each vector of a stripe, and the exact solve that they are measured against.

Each takes the stripe's grouped entries, its lines, its ids' hashes and an array for each line's Σ Δ².
Lengths are in posterior deviations, lane by lane, so one length suits thin and well-observed vectors.
"""

import numpy as np

from core.kernels.algebra import eliminate, substitute
from core.kernels.compiler import inline, kernel
from core.kernels.fitness import FREE, Setting, Work, begin, make_work, move, probe, residual_count, zeros
from core.kernels.random import mix
from core.kernels.vector import LANES, fma, load, root, splat, store, total, uniform

EPSILON = 1e-8


@inline
def unit_direction(out: np.ndarray, at: int, key: np.uint64, index: int, s: Setting) -> np.float32:
    """(12), drawn from [-1, 1] so that every orthant is searched. Returns what scales it to length 1."""
    width, squares = s.prior.shape[1], splat(0)
    for lane in range(0, width, LANES):
        drawn = uniform(key, index * width + lane) * load(s.prior, FREE * width + lane)
        squares = fma(drawn, drawn, squares)
        store(out, at + lane, drawn)
    return np.float32(1) / np.sqrt(total(squares))


@inline
def _adam_direction(work: Work, moments: tuple, signal: tuple, h: tuple, length: float, width: int) -> None:
    """(13) to (16), then length · m̂ / (√v̂ + ε). `h` is β₁, β₂, 1 − β₁ᵗ and 1 − β₂ᵗ."""
    first, second = moments
    beta1, beta2, reach, unbias = splat(h[0]), splat(h[1]), splat(length / h[2]), splat(1 / h[3])
    for lane in range(0, width, LANES):
        g = load(signal[0], lane) * splat(signal[1])
        m, v = fma(beta1, load(first, lane) - g, g), fma(beta2, load(second, lane) - g * g, g * g)
        store(first, lane, m)
        store(second, lane, v)
        store(work.direction, lane, reach * m * load(work.scale, lane) / (root(v * unbias) + splat(EPSILON)))


@inline
def clear(array: np.ndarray) -> None:
    for lane in range(0, len(array), LANES):
        store(array, lane, splat(0))


@kernel
def a2bas(
    grouped: tuple, table: np.ndarray, ids: np.ndarray, squares: np.ndarray, s: Setting, h: tuple
) -> None:
    """(7) to (18). `h` is steps, α·al, the decay of al, β₁ and β₂.

    The antennae mirror each other and share one second moment: as printed, (13) and (17) put both on one
    side, and (15) goes negative.
    """
    steps, reach, decay, beta1, beta2 = h
    work, width = make_work(grouped[0], s.size, s.absolute), table.shape[1]
    drawn, moments = zeros(width), (zeros(width), zeros(width))
    for k in range(len(table)):
        n, key = residual_count(grouped, k, s), mix(ids[k] ^ s.key)
        squares[k] = begin(work, grouped, table, k, s, n < 0)
        clear(moments[0])
        clear(moments[1])
        length, power1, power2 = reach, 1.0, 1.0
        for t in range(int(steps)):
            unit = unit_direction(drawn, 0, key, t, s)
            power1, power2 = power1 * beta1, power2 * beta2
            _adam_direction(
                work, moments, (drawn, unit), (beta1, beta2, 1 - power1, 1 - power2), length, width
            )
            right, left = probe(work, n, s)
            # The better antenna, if it beats F_best; written without a branch, which could not be predicted.
            move(work, n, table, k, np.float32((min(right, left) < 0) * (2 * (right < left) - 1)))
            length *= decay


@kernel
def bas(
    grouped: tuple, table: np.ndarray, ids: np.ndarray, squares: np.ndarray, s: Setting, h: tuple
) -> None:
    """Jiang and Li (2017): antennae at x ± d·b, then a step δ towards the better. `h` is steps, d and δ.

    The beetle moves whether or not the step gains; the best place that it saw is the answer.
    """
    work, width = make_work(grouped[0], s.size, s.absolute), table.shape[1]
    drawn, best = zeros(width), zeros(width)
    for k in range(len(table)):
        n, key = residual_count(grouped, k, s), mix(ids[k] ^ s.key)
        squares[k] = begin(work, grouped, table, k, s, n < 0)
        copy_line(table, k * width, best, 0, width)
        antenna, step, height, lowest = h[1], h[2], 0.0, 0.0
        for t in range(int(h[0])):
            unit = unit_direction(drawn, 0, key, t, s)
            aim(work, drawn, 0, unit * antenna, width)
            right, left = probe(work, n, s)
            aim(work, drawn, 0, unit * (step if right < left else -step), width)
            height += probe(work, n, s)[0]
            move(work, n, table, k, 1.0)
            if height < lowest:
                lowest = height
                copy_line(table, k * width, best, 0, width)
            antenna, step = 0.95 * antenna + 0.001, 0.95 * step
        copy_line(best, 0, table, k * width, width)


@kernel
def bas_adam(
    grouped: tuple, table: np.ndarray, ids: np.ndarray, squares: np.ndarray, s: Setting, h: tuple
) -> None:
    """(4) to (6). `h` is steps, antennae, their length, δ₀, β₁ and β₂.

    The step points from the worse antennae's centroid to the better ones'; as printed it points uphill.
    """
    steps, antennae, reach, stride, beta1, beta2 = int(h[0]), int(h[1]), h[2], h[3], h[4], h[5]
    work, width, half = make_work(grouped[0], s.size, s.absolute), table.shape[1], antennae // 2
    drawn, heights, downhill = zeros(antennae * width), zeros(antennae), zeros(width)
    moments = (zeros(width), zeros(width))
    for k in range(len(table)):
        n, key = residual_count(grouped, k, s), mix(ids[k] ^ s.key)
        squares[k] = begin(work, grouped, table, k, s, n < 0)
        clear(moments[0])
        clear(moments[1])
        power1, power2 = 1.0, 1.0
        for t in range(steps):
            for a in range(antennae):
                unit = unit_direction(drawn, a * width, key, t * antennae + a, s)
                aim(work, drawn, a * width, unit * reach, width)
                heights[a] = probe(work, n, s)[0]
            clear(downhill)
            for a in range(antennae):
                rank = 0
                for b in range(antennae):
                    rank += heights[b] < heights[a]
                weight = splat(((rank < half) - (rank >= antennae - half)) / half)
                for lane in range(0, width, LANES):
                    store(downhill, lane, fma(weight, load(drawn, a * width + lane), load(downhill, lane)))
            power1, power2 = power1 * beta1, power2 * beta2
            corrections = (beta1, beta2, 1 - power1, 1 - power2)
            _adam_direction(
                work, moments, (downhill, np.float32(1)), corrections, stride * (1 - t / steps), width
            )
            if probe(work, n, s)[0] < 0:
                move(work, n, table, k, 1.0)


@kernel
def als(
    grouped: tuple, table: np.ndarray, ids: np.ndarray, squares: np.ndarray, s: Setting, h: tuple
) -> None:
    """The exact minimum of F₁. A line whose Σ Δ² comes in negative is left as it is."""
    work = make_work(grouped[0], s.size, 0.0)
    for k in range(len(table)):
        if squares[k] < 0:
            continue
        squares[k] = begin(work, grouped, table, k, s, True)
        eliminate(work.gram, work.slope, work.penalty, s.size, len(work.slope))
        substitute(work.gram, work.slope, work.direction, s.size, len(work.slope))
        move(work, -1, table, k, 1.0)


@inline
def aim(work: Work, source: np.ndarray, at: int, length: float, width: int) -> None:
    for lane in range(0, width, LANES):
        store(work.direction, lane, splat(length) * load(source, at + lane) * load(work.scale, lane))


@inline
def copy_line(source: np.ndarray, start: int, target: np.ndarray, at: int, width: int) -> None:
    for lane in range(0, width, LANES):
        store(target, at + lane, load(source, start + lane))
