"""Kernels that learn each id's prior mean: the likelihood's derivatives, and a sweep of ridge regression.

The regression works on a block of eight lanes. A line of its `state` holds an id's precisions, then its
residuals. They are in units of 1/√n, so that each implicit-feedback feature has the value 1.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, fetch
from core.kernels.fitness import zeros
from core.kernels.random import normal
from core.kernels.vector import LANES, fma, get, load, prefetch, put, root, splat, store


class Evidence(NamedTuple):
    """One side's vectors and prior means, with the derivatives of the likelihood at those vectors."""

    lines: Array
    prior_means: Array
    # The first and second derivatives of the log likelihood, for each id and lane.
    slopes: Array
    curvatures: Array
    # For each lane: Λ, and 1 where it may change.
    precision: Array
    free: Array
    # For each id: √n, and how much the lanes' moves add up beyond what each expects.
    roots: Array
    crowding: Array


@inline
def _sum_slopes(
    grouped: Grouped, own: tuple, other: Array, other_levels: Array, loss: tuple, width: int
) -> None:
    (starts, others, values), (buffer, slopes, curvatures, levels), (absolute, freedom) = grouped, own, loss
    for k in range(len(buffer)):
        for j in range(starts[k], starts[k + 1]):
            fetch(other, get(others, j + AHEAD) * width, width)
            u = get(others, j)
            residual = get(values, j) - dot(buffer, k * width, other, u * width, width)
            weight = get(levels, k) * get(other_levels, u)
            if freedom:
                weight *= (freedom + np.float32(1)) / (freedom + weight * residual * residual)
            gradient = splat(absolute * np.sign(residual) if absolute else residual)
            for lane in range(0, width, LANES):
                at, y = k * width + lane, load(other, u * width + lane)
                weighed = splat(weight) * y
                store(slopes, at, fma(gradient, weighed, load(slopes, at)))
                store(curvatures, at, fma(y, weighed, load(curvatures, at)))


@kernel
def sum_slopes(
    grouped: Grouped,
    buffer: Array,
    slopes: Array,
    curvatures: Array,
    levels: Array,
    other: Array,
    other_levels: Array,
    absolute: float,
    freedom: int,
) -> None:
    """Add Σ wΔy and Σ wy² to each line, where w is its level times the other's.

    For F₂, Δ is ±`absolute`. With Student's t, w is also multiplied by the mean of the entry's own precision.
    """
    width, own = buffer.shape[1], (buffer, slopes, curvatures, levels)
    loss = np.float32(absolute), np.float32(freedom)
    # A constant width unrolls the loops: these are for 20 factors and 62.
    if width == 24:
        _sum_slopes(grouped, own, other, other_levels, loss, 24)
    elif width == 64:
        _sum_slopes(grouped, own, other, other_levels, loss, 64)
    else:
        _sum_slopes(grouped, own, other, other_levels, loss, width)


@inline
def _best_move(evidence: Evidence, k: int, lane: int) -> tuple:
    """Return how far a vector follows its prior mean, and the precision and mean of that mean's move."""
    at, precision = k * evidence.lines.shape[1] + lane, load(evidence.precision, lane)
    curvature = load(evidence.curvatures, at) + splat(1e-9)
    ratio = curvature / precision
    held = root(ratio * (ratio + splat(get(evidence.crowding, k))))
    share = splat(1) / (splat(1) + held)
    weight = share * share * fma(held * held, precision, curvature)
    offset = load(evidence.lines, at) - load(evidence.prior_means, at)
    return share, weight, share * fma(held * precision, offset, load(evidence.slopes, at)) / weight


@kernel
def open_block(evidence: Evidence, lane: int, state: Array) -> None:
    """Fill the regression's `state` for the eight lanes from `lane`."""
    for k in range(len(state)):
        _, weight, best_move = _best_move(evidence, k, lane)
        size = splat(get(evidence.roots, k))
        store(state, 2 * LANES * k, weight / (size * size))
        store(state, 2 * LANES * k + LANES, best_move * size * load(evidence.free, lane))


@kernel
def close_block(evidence: Evidence, lane: int, state: Array, follow: bool, sums: Array) -> None:
    """Move the prior means, and with `follow` the vectors too.

    `sums` collects the ids' deviations from their prior means, as `regress` collects the weights.
    """
    for k in range(len(state)):
        at = k * evidence.lines.shape[1] + lane
        share, _, best_move = _best_move(evidence, k, lane)
        left = load(state, 2 * LANES * k + LANES) / splat(get(evidence.roots, k))
        change, line = (best_move - left) * load(evidence.free, lane), load(evidence.lines, at)
        prior_mean, curvature = load(evidence.prior_means, at) + change, load(evidence.curvatures, at)
        precision = curvature + load(evidence.precision, lane)
        own = fma(curvature, line - prior_mean, load(evidence.slopes, at)) / precision
        store(sums, 0, load(sums, 0) + curvature / precision)
        store(sums, LANES, fma(own, own, load(sums, LANES)))
        store(evidence.prior_means, at, prior_mean)
        if follow:
            store(evidence.lines, at, fma(share, change, line))


@kernel
def regress(
    design: Grouped,
    groups: Array,
    weights: Array,
    precisions: Array,
    state: Array,
    sums: Array,
    key: np.uint64,
) -> None:
    """Move each feature's `weights` in turn to their mean given the rest or, with a key, to a draw around it.

    `design` has each feature's ids and their amounts, which are 1 if there are none. A group's line of `sums`
    gets how much of its weights the data determine, then their squared means.
    """
    starts, ids, amounts = design
    drawn = zeros(LANES)
    for j in range(len(starts) - 1):
        slope, curvature, group = splat(0), splat(0), get(groups, j) * LANES
        for k in range(starts[j], starts[j + 1]):
            prefetch(state, get(ids, k + AHEAD) * 2 * LANES)
            at, amount = get(ids, k) * 2 * LANES, splat(get(amounts, k) if len(amounts) else np.float32(1))
            weighed = amount * load(state, at)
            slope, curvature = fma(weighed, load(state, at + LANES), slope), fma(weighed, amount, curvature)
        old, precision = load(weights, j * LANES), curvature + load(precisions, group)
        mean = fma(curvature, old, slope) / precision
        store(sums, 2 * group, load(sums, 2 * group) + curvature / precision)
        store(sums, 2 * group + LANES, fma(mean, mean, load(sums, 2 * group + LANES)))
        for lane in range(LANES if key else 0):
            put(drawn, lane, normal(key, j * LANES + lane))
        new = mean + load(drawn, 0) / root(precision)
        store(weights, j * LANES, new)
        for k in range(starts[j], starts[j + 1]):
            at, amount = get(ids, k) * 2 * LANES, splat(get(amounts, k) if len(amounts) else np.float32(1))
            store(state, at + LANES, fma(amount, old - new, load(state, at + LANES)))
