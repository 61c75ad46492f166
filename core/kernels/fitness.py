"""The fitness of one vector x = [p, c], with the other side fixed: (10) and (11).

    F₁ = ½ Σ Δ² + ½ Σₖ (λ₀ₖ + λₖn)(xₖ − mₖ)²          F₂ = w Σ |Δ| + the same penalty

The paper penalises once per vector, which overfits. A search sees the fitness only through `probe`, which
gives its change at x ± direction, and `move`. F₁ is quadratic, so with the Gram matrix of the other side's
vectors a probe costs the same however many entries there are; few entries, and F₂, use residuals instead.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.algebra import TILE, add_gram, mirror, multiply
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, fetch
from core.kernels.vector import LANES, fma, get, load, magnitude, put, root, splat, store, total

# Lines of a prior: m, λ₀, λ, and 1 on the lanes that may change.
CENTRE, CONSTANT, PER_ENTRY, FREE = range(4)
# Entries gathered at a time for the Gram matrix.
BATCH = 64


class Fitness(NamedTuple):
    """What the fitness of all vectors of one side shares in one round."""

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


@kernel
def make_work(starts: Array, size: int, absolute: float) -> Work:
    longest = max(size, BATCH)
    if absolute:
        for k in range(len(starts) - 1):
            longest = max(longest, starts[k + 1] - starts[k])
    longest += LANES
    stride = -(-size // TILE) * TILE
    return Work(
        zeros(stride),
        zeros(stride),
        zeros(stride),
        zeros(stride),
        zeros(stride),
        zeros(stride * stride),
        zeros(BATCH * stride),
        zeros(longest * size),
        zeros(longest),
        zeros(longest),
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
    work: Work, grouped: Grouped, buffer: Array, centres: Array, k: int, fitness: Fitness, quadratic: bool
) -> float:
    """Set up the fitness of line k. Returns its Σ Δ². Where `centres` has no lanes, m is the prior's."""
    width, stride = buffer.shape[1], len(work.slope)
    first, n = grouped.starts[k], grouped.starts[k + 1] - grouped.starts[k]
    for lane in range(0, width, LANES):
        penalty = fma(
            splat(n),
            load(fitness.prior, PER_ENTRY * width + lane),
            load(fitness.prior, CONSTANT * width + lane),
        )
        m = load(centres, k * width + lane) if centres.size else load(fitness.prior, CENTRE * width + lane)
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
