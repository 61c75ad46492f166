"""One Gibbs sweep over the vectors of a band, eight lanes at a time.

Given the rest, eight lanes x are normal with precision Λ + Σ w·yyᵀ, where w is an entry's noise precision.
Sampling block by block costs O(nf) a vector, where sampling it whole would cost O(nf² + f³).
"""

import numpy as np

from core.kernels.algebra import eliminate, substitute
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, fetch
from core.kernels.fitness import zeros
from core.kernels.random import mix, normal
from core.kernels.vector import LANES, fma, get, load, put, splat, store, total

# Lines of a prior: its mean, its precision Λ, the other side's mean square, and 1 on lanes that may change.
MEAN, PRECISION, EXPOSURE, FREE = range(4)


@inline
def _sum_block(design: Array, start: int, residuals: Array, n: int, gram: Array) -> object:
    """Σ yyᵀ into `gram`; returns Σ Δy."""
    g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = slope = splat(0)
    for j in range(n):
        at = start + j * LANES
        y = load(design, at)
        slope = fma(splat(get(residuals, j)), y, slope)
        g0, g1 = fma(splat(get(design, at)), y, g0), fma(splat(get(design, at + 1)), y, g1)
        g2, g3 = fma(splat(get(design, at + 2)), y, g2), fma(splat(get(design, at + 3)), y, g3)
        g4, g5 = fma(splat(get(design, at + 4)), y, g4), fma(splat(get(design, at + 5)), y, g5)
        g6, g7 = fma(splat(get(design, at + 6)), y, g6), fma(splat(get(design, at + 7)), y, g7)
    lines = (g0, g1, g2, g3, g4, g5, g6, g7)
    for line in range(LANES):
        store(gram, line * LANES, lines[line])
    return slope


@inline
def _own_weight(residual: np.float32, freedom: int, stream: np.uint64, first: int) -> np.float32:
    """Student's t is normal noise with a precision for each entry, which given Δ is χ²(ν + 1) / (ν + wΔ²).

    This is the root of a draw. It is drawn afresh for each move, so none is stored.
    """
    squares = np.float32(0)
    for index in range(first, first + freedom + 1):
        squares += normal(stream, index) ** 2
    return np.sqrt(squares / (np.float32(freedom) + residual * residual))


@kernel
def gibbs_sweep(
    grouped: Grouped,
    buffer: Array,
    centres: Array,
    means: Array,
    ids: Array,
    weights: Array,
    found: Array,
    other: Array,
    other_weights: Array,
    prior: Array,
    key: np.uint64,
    freedom: int,
) -> None:
    """Resample each line of `buffer`, and add the means that it was drawn around to `means`.

    The noise is Student's t with `freedom` degrees, or normal if that is 0.
    An entry's √w is its line's weight times the other side's. A line of `found` gets Σ (other weight · Δ)²
    after the move, and the posterior variance of its share of a prediction. Where `centres` has no lanes,
    the mean is the prior's.
    """
    starts, others, values = grouped
    width, longest = buffer.shape[1], 0
    for k in range(len(buffer)):
        longest = max(longest, starts[k + 1] - starts[k])
    design, residuals = zeros((longest + 1) * width), zeros(longest)
    gram, right, floor, step = zeros(LANES * LANES), zeros(LANES), zeros(LANES), zeros(LANES)
    for k in range(len(buffer)):
        first, n, stream = starts[k], starts[k + 1] - starts[k], mix(ids[k] ^ key)
        # An odd distance between blocks spreads them over the cache's sets.
        pitch = n | 1
        for j in range(n):
            fetch(other, get(others, first + j + AHEAD) * width, width)
            u = get(others, first + j)
            weight = weights[k] * get(other_weights, u)
            residual = get(values, first + j) - dot(buffer, k * width, other, u * width, width)
            if freedom:
                weight *= _own_weight(weight * residual, freedom, stream, width + j * (freedom + 1))
            put(residuals, j, weight * residual)
            for lane in range(0, width, LANES):
                y = splat(weight) * load(other, u * width + lane) * load(prior, FREE * width + lane)
                store(design, lane * pitch + j * LANES, y)
        variance = np.float32(0)
        for lane in range(0, width, LANES):
            x, precision = load(buffer, k * width + lane), load(prior, PRECISION * width + lane)
            centre = load(centres, k * width + lane) if centres.size else load(prior, MEAN * width + lane)
            pull = precision * (centre - x) * load(prior, FREE * width + lane)
            store(right, 0, _sum_block(design, lane * pitch, residuals, n, gram) + pull)
            store(floor, 0, precision)
            for i in range(LANES):
                put(gram, i * LANES + i, get(gram, i * LANES + i) + get(floor, i))
            eliminate(gram, right, floor, LANES, LANES)
            substitute(gram, right, step, LANES, LANES)
            store(means, k * width + lane, load(means, k * width + lane) + x + load(step, 0))
            for i in range(LANES):
                pivot, free = get(gram, i * LANES + i), get(prior, FREE * width + lane + i)
                put(right, i, get(right, i) + free * np.sqrt(pivot) * normal(stream, lane + i))
                variance += free * get(prior, EXPOSURE * width + lane + i) / pivot
            substitute(gram, right, step, LANES, LANES)
            change = load(step, 0)
            store(buffer, k * width + lane, x + change)
            for j in range(n):
                put(residuals, j, get(residuals, j) - total(change * load(design, lane * pitch + j * LANES)))
        squares = 0.0
        for j in range(n):
            squares += get(residuals, j) * get(residuals, j)
        found[k, 0], found[k, 1] = squares / (weights[k] * weights[k]), variance
