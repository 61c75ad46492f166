"""One Gibbs sweep over the vectors of a subshard, eight lanes at a time.

Given the rest, eight lanes x are normal with precision Λ + Σ w·yyᵀ, where w is an entry's noise precision.
Sampling block by block costs O(nf) a vector, where sampling it whole would cost O(nf² + f³).
"""

from typing import Any

import numpy as np

from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, fetch
from core.kernels.fitness import zeros
from core.kernels.random import mix, normal
from core.kernels.vector import LANES, fma, get, load, pair_sums, put, root, splat, store, total

# Lines of a prior: its mean, its precision Λ, the other side's mean square, and 1 on lanes that may change.
MEAN, PRECISION, EXPOSURE, FREE = range(4)
# Line i has 1 in lane i, or in the lanes after it. A vector that is written a lane at a time is slow to load.
_ONLY, _AFTER = np.eye(LANES, dtype=np.float32), np.triu(np.ones((LANES, LANES), np.float32), 1)


@inline
def _sum_block(design: Array, start: int, residuals: Array, n: int, precision: Any, gram: Array) -> Any:
    """Λ + Σ yyᵀ into `gram`; returns Σ Δy."""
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
        store(gram, line * LANES, fma(precision, load(_ONLY, line * LANES), lines[line]))
    return slope


@inline
def _factor(gram: Array, right: Array, floors: Array, first: int) -> Any:
    """Of gram = L·D·Lᵀ: Lᵀ − I replaces `gram`, L⁻¹·right replaces `right`, and D is returned.

    In exact arithmetic no pivot is below its floor, so holding it there only undoes rounding.
    """
    pivots = splat(0)
    for k in range(LANES):
        at = k * LANES
        pivot = splat(max(get(gram, at + k), get(floors, first + k)))
        ratios = load(gram, at) * load(_AFTER, at) / pivot
        for i in range(k + 1, LANES):
            store(gram, i * LANES, fma(splat(-get(gram, at + i)), ratios, load(gram, i * LANES)))
        store(right, 0, fma(splat(-get(right, k)), ratios, load(right, 0)))
        store(gram, at, ratios)
        pivots = fma(pivot, load(_ONLY, at), pivots)
    return pivots


@inline
def _solve(gram: Array, a: Any, b: Any) -> tuple:
    """L⁻ᵀa and L⁻ᵀb. Each step waits for the last, so two cost no more than one."""
    for at in range((LANES - 2) * LANES, -1, -LANES):
        a = fma(splat(-total(load(gram, at) * a)), load(_ONLY, at), a)
        b = fma(splat(-total(load(gram, at) * b)), load(_ONLY, at), b)
    return a, b


@inline
def _four_effects(design: Array, at: int, change: Any) -> Any:
    """Each entry's is the sum of two neighbouring lanes."""
    a, b = change * load(design, at), change * load(design, at + LANES)
    c, d = change * load(design, at + 2 * LANES), change * load(design, at + 3 * LANES)
    return pair_sums(pair_sums(a, b), pair_sums(c, d))


@inline
def _move_residuals(design: Array, start: int, residuals: Array, n: int, change: Any) -> np.float32:
    """Returns their Σ Δ²."""
    squares = splat(0)
    for j in range(0, n & -LANES, LANES):
        at = start + j * LANES
        effects = pair_sums(_four_effects(design, at, change), _four_effects(design, at + 4 * LANES, change))
        left = load(residuals, j) - effects
        store(residuals, j, left)
        squares = fma(left, left, squares)
    rest = total(squares)
    for j in range(n & -LANES, n):
        put(residuals, j, get(residuals, j) - total(change * load(design, start + j * LANES)))
        rest += get(residuals, j) * get(residuals, j)
    return rest


@inline
def _own_weight(residual: np.float32, freedom: int, stream: np.uint64, first: int) -> np.float32:
    """Student's t is normal noise with a precision for each entry, which given Δ is χ²(ν + 1) / (ν + wΔ²).

    This is the root of a draw. It is drawn afresh for each move, so none is stored.
    """
    squares = np.float32(0)
    for index in range(first, first + freedom + 1):
        squares += normal(stream, index) ** 2
    return np.sqrt(squares / (np.float32(freedom) + residual * residual))


@inline
def _block(lane: int, n: int) -> int:
    """Where these lanes start in the design. An odd distance spreads the blocks over the cache's sets."""
    return lane * (n | 1)


@inline
def _gather(
    grouped: Grouped,
    buffer: Array,
    line: tuple,
    sides: tuple,
    prior: Array,
    design: Array,
    residuals: Array,
    width: int,
) -> None:
    """A line's design and residuals, each entry's times its √w."""
    (starts, others, values), (k, own_weight, stream, freedom), (other, other_weights) = grouped, line, sides
    first, n = get(starts, k), get(starts, k + 1) - get(starts, k)
    for j in range(n):
        fetch(other, get(others, first + j + AHEAD) * width, width)
        u = get(others, first + j)
        weight = own_weight * get(other_weights, u)
        residual = get(values, first + j) - dot(buffer, k * width, other, u * width, width)
        if freedom:
            weight *= _own_weight(weight * residual, freedom, stream, width + j * (freedom + 1))
        put(residuals, j, weight * residual)
        for lane in range(0, width, LANES):
            y = splat(weight) * load(other, u * width + lane) * load(prior, FREE * width + lane)
            store(design, _block(lane, n) + j * LANES, y)


@kernel
def gibbs_sweep(
    grouped: Grouped,
    buffer: Array,
    prior_means: Array,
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
    after the move, and the posterior variance of its share of a prediction. Where `prior_means` has no lanes,
    the mean is the prior's.
    """
    starts, width, longest = grouped.starts, buffer.shape[1], 0
    for k in range(len(buffer)):
        longest = max(longest, starts[k + 1] - starts[k])
    design, residuals = zeros((longest + 1) * width), zeros(longest)
    gram, right, noise = zeros(LANES * LANES), zeros(LANES), zeros(width)
    for k in range(len(buffer)):
        n, stream = starts[k + 1] - starts[k], mix(ids[k] ^ key)
        for lane in range(width):
            put(noise, lane, normal(stream, lane))
        line = k, weights[k], stream, freedom
        # A constant width unrolls the loops: these are for 20 factors and 62.
        if width == 24:
            _gather(grouped, buffer, line, (other, other_weights), prior, design, residuals, 24)
        elif width == 64:
            _gather(grouped, buffer, line, (other, other_weights), prior, design, residuals, 64)
        else:
            _gather(grouped, buffer, line, (other, other_weights), prior, design, residuals, width)
        variance, squares = splat(0), np.float32(0)
        for lane in range(0, width, LANES):
            at, free = k * width + lane, load(prior, FREE * width + lane)
            x, precision = load(buffer, at), load(prior, PRECISION * width + lane)
            prior_mean = load(prior_means, at) if prior_means.size else load(prior, MEAN * width + lane)
            slope = _sum_block(design, _block(lane, n), residuals, n, precision, gram)
            store(right, 0, fma(precision * free, prior_mean - x, slope))
            spread = splat(1) / _factor(gram, right, prior, PRECISION * width + lane)
            mean = load(right, 0) * spread
            mean, change = _solve(gram, mean, fma(free * root(spread), load(noise, lane), mean))
            store(means, at, load(means, at) + x + mean)
            store(buffer, at, x + change)
            variance = fma(free * spread, load(prior, EXPOSURE * width + lane), variance)
            squares = _move_residuals(design, _block(lane, n), residuals, n, change)
        found[k, 0], found[k, 1] = squares / (weights[k] * weights[k]), total(variance)
