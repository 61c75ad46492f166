"""The objective of one vector x = [p, c] with the other side fixed, and the moves that refiners make on it.

The paper calls it the fitness, (10) and (11). For squared error it is F₁ = ½ Σ Δ² + ½ Σₖ (λ₀ₖ + λₖn)(xₖ −
mₖ)². For absolute error, F₂, the first term is w Σ |Δ|. The paper penalises once per vector, which overfits.

A search sees the fitness only through `probe`, which gives its change at x ± direction, and `move`. F₁ is
quadratic, so with the Gram matrix of the other side's vectors a probe costs the same however many entries
there are. For few entries, and for F₂, a probe uses the residuals instead.

Lengths of moves are in posterior standard deviations, lane by lane, so that one length suits both rare and
common ids. The small symmetric matrices are float32, with their lines `stride` floats apart.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, fetch
from core.kernels.vector import (
    LANES,
    WIDE,
    fma,
    get,
    load,
    load_like,
    magnitude,
    put,
    root,
    splat,
    splat_wide,
    store,
    total,
    uniform,
)

# A Gram matrix is summed in tiles of 4 lines by this many lanes, which fill the registers of AVX2.
TILE = WIDE + LANES


@inline
def add_gram(gram: Array, lines: Array, count: int, size: int, stride: int) -> None:
    """gram += Σ yyᵀ over `count` lines, for the tiles on and above the diagonal."""
    for top in range(0, size, 4):
        for left in range(top // TILE * TILE, size, TILE):
            a0 = b0 = c0 = d0 = splat_wide(0)
            a1 = b1 = c1 = d1 = splat(0)
            for j in range(count):
                at = j * stride
                y = load_like(lines, at + left, a0), load(lines, at + left + WIDE)
                a0, a1 = _add_times(get(lines, at + top), y, a0, a1)
                b0, b1 = _add_times(get(lines, at + top + 1), y, b0, b1)
                c0, c1 = _add_times(get(lines, at + top + 2), y, c0, c1)
                d0, d1 = _add_times(get(lines, at + top + 3), y, d0, d1)
            at = top * stride + left
            _add_tile(gram, at, a0, a1)
            _add_tile(gram, at + stride, b0, b1)
            _add_tile(gram, at + 2 * stride, c0, c1)
            _add_tile(gram, at + 3 * stride, d0, d1)


@inline
def _add_times(times: float, tile: tuple, wide: object, rest: object) -> tuple:
    return fma(splat_wide(times), tile[0], wide), fma(splat(times), tile[1], rest)


@inline
def _add_tile(array: Array, at: int, wide: object, rest: object) -> None:
    store(array, at, load_like(array, at, wide) + wide)
    store(array, at + WIDE, load(array, at + WIDE) + rest)


@inline
def mirror(gram: Array, size: int, stride: int) -> None:
    """Fill in the tiles below the diagonal."""
    for i in range(TILE, size):
        for j in range(i // TILE * TILE):
            put(gram, i * stride + j, get(gram, j * stride + i))


@inline
def multiply(matrix: Array, x: Array, out: Array, size: int, stride: int) -> None:
    """out = matrix · x, for a symmetric matrix of even size."""
    for left in range(0, size, TILE):
        a0 = b0 = splat_wide(0)
        a1 = b1 = splat(0)
        for k in range(0, size, 2):
            at = k * stride + left
            a0, a1 = _add_times(get(x, k), (load_like(matrix, at, a0), load(matrix, at + WIDE)), a0, a1)
            at += stride
            b0, b1 = _add_times(get(x, k + 1), (load_like(matrix, at, b0), load(matrix, at + WIDE)), b0, b1)
        store(out, left, a0 + b0)
        store(out, left + WIDE, a1 + b1)


@inline
def eliminate(matrix: Array, right: Array, floor: Array, size: int, stride: int) -> None:
    """Gaussian elimination to upper-triangular form, in place, of a Gram matrix plus diag(floor).

    In exact arithmetic no pivot is below its floor, so holding it there only undoes rounding.
    """
    for k in range(size):
        pivot = max(get(matrix, k * stride + k), get(floor, k))
        put(matrix, k * stride + k, pivot)
        inverse = np.float32(-1) / pivot
        for i in range(k + 1, size):
            ratio = get(matrix, k * stride + i) * inverse
            put(right, i, get(right, i) + ratio * get(right, k))
            for lane in range(i & -LANES, size, LANES):
                at = i * stride + lane
                store(matrix, at, fma(splat(ratio), load(matrix, k * stride + lane), load(matrix, at)))


@inline
def substitute(matrix: Array, right: Array, x: Array, size: int, stride: int) -> None:
    """Solve what `eliminate` left."""
    for lane in range(0, size, LANES):
        store(x, lane, splat(0))
    for k in range(size - 1, -1, -1):
        known = splat(0)
        for lane in range(k & -LANES, size, LANES):
            known = fma(load(matrix, k * stride + lane), load(x, lane), known)
        put(x, k, (get(right, k) - total(known)) / get(matrix, k * stride + k))


# The lines of a prior array: the mean m, λ₀, λ, and a mask that is 1 on the lanes that may change.
PRIOR_MEAN, CONSTANT, PER_ENTRY, FREE = range(4)
# Entries gathered at a time for the Gram matrix.
BATCH = 64


class Fitness(NamedTuple):
    """The inputs of the objective that all vectors of one side share in one round."""

    other: Array
    prior: Array
    # Lanes in use, rounded up to an even number.
    size: int
    noise: float
    # w of F₂, or 0 for F₁.
    absolute: float
    key: np.uint64


class Work(NamedTuple):
    """Scratch space. Lines are padded to whole tiles."""

    direction: Array
    # Posterior deviation of each lane, from the diagonal curvature; 0 on lanes that may not change.
    scale: Array
    slope: Array
    penalty: Array
    # The curvature times the direction last probed.
    bend: Array
    gram: Array
    gathered: Array
    # In groups of eight entries: the other side's vectors lane by lane, residuals, and the probe's effect.
    design: Array
    residuals: Array
    effect: Array


@kernel
def zeros(size: int) -> Array:
    """Aligned to eight lanes, as every allocation of numba's is."""
    return np.zeros(size, np.float32)


@inline
def longest(starts: Array) -> int:
    """The most entries that one id has. `np.diff` would take seconds to compile."""
    most = 0
    for k in range(len(starts) - 1):
        most = max(most, starts[k + 1] - starts[k])
    return most


@kernel
def make_work(starts: Array, size: int, absolute: float) -> Work:
    room = max(size, BATCH, longest(starts) if absolute else 0) + LANES
    stride = -(-size // TILE) * TILE
    return Work(
        zeros(stride),
        zeros(stride),
        zeros(stride),
        zeros(stride),
        zeros(stride),
        zeros(stride * stride),
        zeros(BATCH * stride),
        zeros(room * size),
        zeros(room),
        zeros(room),
    )


@inline
def _gather(
    work: Work, grouped: Grouped, first: int, count: int, buffer: Array, k: int, fitness: Fitness
) -> np.float32:
    """Copy the other side's vectors for some entries, and their residuals into `effect`. Returns Σ Δ²."""
    width, stride = buffer.shape[1], len(work.slope)
    squares = np.float32(0)
    for j in range(count):
        fetch(fitness.other, get(grouped.others, first + j + AHEAD) * width, width)
        at = get(grouped.others, first + j) * width
        residual = get(grouped.values, first + j) - dot(buffer, k * width, fitness.other, at, width)
        squares += residual * residual
        put(work.effect, j, residual)
        for lane in range(0, width, LANES):
            store(
                work.gathered,
                j * stride + lane,
                load(fitness.other, at + lane) * load(fitness.prior, FREE * width + lane),
            )
    return squares


@kernel
def begin(
    work: Work, grouped: Grouped, buffer: Array, prior_means: Array, k: int, fitness: Fitness, quadratic: bool
) -> float:
    """Set up the fitness of line k. Returns its Σ Δ². Where `prior_means` has no lanes, m is the prior's."""
    width, stride = buffer.shape[1], len(work.slope)
    first, n = grouped.starts[k], grouped.starts[k + 1] - grouped.starts[k]
    for lane in range(0, width, LANES):
        penalty = fma(
            splat(n),
            load(fitness.prior, PER_ENTRY * width + lane),
            load(fitness.prior, CONSTANT * width + lane),
        )
        m = (
            load(prior_means, k * width + lane)
            if prior_means.size
            else load(fitness.prior, PRIOR_MEAN * width + lane)
        )
        offset = (m - load(buffer, k * width + lane)) * load(fitness.prior, FREE * width + lane)
        store(work.penalty, lane, penalty)
        store(work.scale, lane, penalty)
        store(work.slope, lane, penalty * offset)
    if quadratic:
        for at in range(0, fitness.size * stride, LANES):
            store(work.gram, at, splat(0))
    elif n:
        store(work.residuals, (n - 1) & -LANES, splat(0))
        for lane in range(fitness.size):
            store(work.design, ((n - 1) & -LANES) * fitness.size + lane * LANES, splat(0))
    squares = 0.0
    for done in range(0, n, BATCH):
        count = min(BATCH, n - done)
        squares += _gather(work, grouped, first + done, count, buffer, k, fitness)
        for lane in range(0, width, LANES):
            slope, curvature = splat(0), splat(0)
            for j in range(count):
                y = load(work.gathered, j * stride + lane)
                slope, curvature = fma(splat(get(work.effect, j)), y, slope), fma(y, y, curvature)
            store(work.scale, lane, load(work.scale, lane) + curvature)
            if quadratic:
                store(work.slope, lane, load(work.slope, lane) + slope)
        if quadratic:
            add_gram(work.gram, work.gathered, count, fitness.size, stride)
            continue
        for j in range(count):
            put(work.residuals, done + j, get(work.effect, j))
            at = ((done + j) & -LANES) * fitness.size + j % LANES
            for lane in range(fitness.size):
                put(work.design, at + lane * LANES, get(work.gathered, j * stride + lane))
    if quadratic:
        mirror(work.gram, fitness.size, stride)
        for lane in range(fitness.size):
            put(work.gram, lane * stride + lane, get(work.scale, lane))
    for lane in range(0, width, LANES):
        store(
            work.scale,
            lane,
            load(fitness.prior, FREE * width + lane) * root(splat(fitness.noise) / load(work.scale, lane)),
        )
    return squares


@inline
def residual_count(grouped: Grouped, k: int, fitness: Fitness) -> int:
    """How many residuals a probe of line k goes through; -1 when the Gram matrix is cheaper."""
    n = grouped.starts[k + 1] - grouped.starts[k]
    return n if fitness.absolute or n < fitness.size else -1


@inline
def probe(work: Work, n: int, fitness: Fitness) -> tuple:
    """F(x + direction) − F(x) and F(x − direction) − F(x). `n` is from `residual_count`."""
    if n < 0:
        multiply(work.gram, work.direction, work.bend, fitness.size, len(work.slope))
    linear, square = splat(0), splat(0)
    for lane in range(0, fitness.size, LANES):
        d = load(work.direction, lane)
        if n >= 0:
            store(work.bend, lane, d * load(work.penalty, lane))
        linear, square = fma(d, load(work.slope, lane), linear), fma(d, load(work.bend, lane), square)
    plus, minus = splat(0), splat(0)
    for j in range(0, n, LANES):
        even, odd = splat(0), splat(0)
        for lane in range(0, fitness.size, 2):
            at = j * fitness.size + lane * LANES
            even = fma(splat(get(work.direction, lane)), load(work.design, at), even)
            odd = fma(splat(get(work.direction, lane + 1)), load(work.design, at + LANES), odd)
        effect, residual = even + odd, load(work.residuals, j)
        store(work.effect, j, effect)
        if fitness.absolute:
            plus = plus + (magnitude(residual - effect) - magnitude(residual))
            minus = minus + (magnitude(residual + effect) - magnitude(residual))
        else:
            linear, square = fma(effect, residual, linear), fma(effect, effect, square)
    square, weight = square * splat(0.5), splat(fitness.absolute)
    return total(fma(weight, plus, square - linear)), total(fma(weight, minus, square + linear))


@inline
def move(work: Work, n: int, buffer: Array, k: int, times: float) -> None:
    """Move x by `times` the direction last probed."""
    width, forward, back = buffer.shape[1], splat(times), splat(-times)
    for lane in range(0, width, LANES):
        at = k * width + lane
        store(buffer, at, fma(forward, load(work.direction, lane), load(buffer, at)))
        store(work.slope, lane, fma(back, load(work.bend, lane), load(work.slope, lane)))
    for j in range(0, n, LANES):
        store(work.residuals, j, fma(back, load(work.effect, j), load(work.residuals, j)))


EPSILON = 1e-8


@inline
def unit_direction(out: Array, at: int, key: np.uint64, index: int, fitness: Fitness) -> np.float32:
    """(12), drawn from [-1, 1] so that every orthant is searched. Returns what scales it to length 1."""
    width, squares = fitness.prior.shape[1], splat(0)
    for lane in range(0, width, LANES):
        drawn = uniform(key, index * width + lane) * load(fitness.prior, FREE * width + lane)
        squares = fma(drawn, drawn, squares)
        store(out, at + lane, drawn)
    return np.float32(1) / np.sqrt(total(squares))


@inline
def adam_direction(
    work: Work, moments: tuple, signal: Array, gain: float, decays: tuple, powers: tuple, length: float
) -> None:
    """(13) to (16) on gain · signal, then length · m̂ / (√v̂ + ε). `powers` are β₁ᵗ and β₂ᵗ."""
    (first, second), (decay1, decay2), (power1, power2) = moments, decays, powers
    beta1, beta2, reach, unbias = (
        splat(decay1),
        splat(decay2),
        splat(length / (1 - power1)),
        splat(1 / (1 - power2)),
    )
    for lane in range(0, len(signal), LANES):
        g = load(signal, lane) * splat(gain)
        m, v = fma(beta1, load(first, lane) - g, g), fma(beta2, load(second, lane) - g * g, g * g)
        store(first, lane, m)
        store(second, lane, v)
        store(work.direction, lane, reach * m * load(work.scale, lane) / (root(v * unbias) + splat(EPSILON)))


@inline
def clear(array: Array) -> None:
    for lane in range(0, len(array), LANES):
        store(array, lane, splat(0))


@inline
def aim(work: Work, source: Array, at: int, length: float, width: int) -> None:
    for lane in range(0, width, LANES):
        store(work.direction, lane, splat(length) * load(source, at + lane) * load(work.scale, lane))


@inline
def copy_line(source: Array, start: int, target: Array, at: int, width: int) -> None:
    for lane in range(0, width, LANES):
        store(target, at + lane, load(source, start + lane))
