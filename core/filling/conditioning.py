"""A Gaussian given the known cells of each line. A line costs the cube of its number of blanks."""

import numpy as np

from core.kernels.compiler import Array, inline, kernel


@inline
def _invert(block: Array, size: int) -> float:
    """In place, by Gauss and Jordan, which needs no pivoting here. Gives the log of the determinant."""
    log_determinant = 0.0
    for k in range(size):
        pivot = max(block[k, k], 1e-12)
        log_determinant += np.log(pivot)
        block[k, k] = 1.0
        for j in range(size):
            block[k, j] /= pivot
        for i in range(size):
            if i != k:
                ratio, block[i, k] = block[i, k], 0.0
                for j in range(size):
                    block[i, j] -= ratio * block[k, j]
    return log_determinant


@kernel
def condition(
    blanks: Array,
    pulls: Array,
    precision: Array,
    weights: Array,
    offsets: Array,
    variances: Array,
    scatter: Array,
) -> Array:
    """`offsets` are from the mean, and 0 at the blanks; `pulls` are their products with `precision`.

    Writes each blank's expected offset and variance, and adds the blanks' covariance, times the line's
    weight, to `scatter`. Gives each line's −2 log density, less the terms that no value changes.
    """
    count, width = blanks.shape
    costs, places, block = np.zeros(count), np.empty(width, np.uint32), np.empty((width, width))
    for line in range(count):
        size, cost = 0, 0.0
        for j in range(width):
            places[size] = j
            size += blanks[line, j]
            cost += offsets[line, j] * pulls[line, j]
        for a in range(size):
            for b in range(size):
                block[a, b] = precision[places[a], places[b]]
        cost += _invert(block, size)
        for a in range(size):
            offset = 0.0
            for b in range(size):
                offset -= block[a, b] * pulls[line, places[b]]
                scatter[places[a], places[b]] += weights[line] * block[a, b]
            offsets[line, places[a]], variances[line, places[a]] = offset, block[a, a]
            cost += offset * pulls[line, places[a]]
        costs[line] = cost
    return costs
