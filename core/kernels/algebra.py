"""Small symmetric systems, in float32, on lines `stride` floats apart."""

import numpy as np

from core.kernels.compiler import Array, inline
from core.kernels.vector import LANES, fma, get, load, put, splat, store, total

# A Gram matrix is summed in tiles of 4 lines by this many lanes, which fill the registers of AVX2.
TILE = 3 * LANES


@inline
def add_gram(gram: Array, lines: Array, count: int, size: int, stride: int) -> None:
    """gram += Σ yyᵀ over `count` lines, for the tiles on and above the diagonal."""
    for top in range(0, size, 4):
        for left in range(top // TILE * TILE, size, TILE):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat(0)
            for j in range(count):
                at = j * stride
                y0, y1, y2 = load(lines, at + left), load(lines, at + left + 8), load(lines, at + left + 16)
                y = splat(get(lines, at + top))
                a0, a1, a2 = fma(y, y0, a0), fma(y, y1, a1), fma(y, y2, a2)
                y = splat(get(lines, at + top + 1))
                b0, b1, b2 = fma(y, y0, b0), fma(y, y1, b1), fma(y, y2, b2)
                y = splat(get(lines, at + top + 2))
                c0, c1, c2 = fma(y, y0, c0), fma(y, y1, c1), fma(y, y2, c2)
                y = splat(get(lines, at + top + 3))
                d0, d1, d2 = fma(y, y0, d0), fma(y, y1, d1), fma(y, y2, d2)
            at = top * stride + left
            _add_three(gram, at, a0, a1, a2)
            _add_three(gram, at + stride, b0, b1, b2)
            _add_three(gram, at + 2 * stride, c0, c1, c2)
            _add_three(gram, at + 3 * stride, d0, d1, d2)


@inline
def _add_three(array: Array, at: int, a: object, b: object, c: object) -> None:
    store(array, at, load(array, at) + a)
    store(array, at + 8, load(array, at + 8) + b)
    store(array, at + 16, load(array, at + 16) + c)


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
        a0 = a1 = a2 = b0 = b1 = b2 = splat(0)
        for k in range(0, size, 2):
            at, y = k * stride + left, splat(get(x, k))
            a0 = fma(y, load(matrix, at), a0)
            a1 = fma(y, load(matrix, at + 8), a1)
            a2 = fma(y, load(matrix, at + 16), a2)
            at, y = at + stride, splat(get(x, k + 1))
            b0 = fma(y, load(matrix, at), b0)
            b1 = fma(y, load(matrix, at + 8), b1)
            b2 = fma(y, load(matrix, at + 16), b2)
        store(out, left, a0 + b0)
        store(out, left + 8, a1 + b1)
        store(out, left + 16, a2 + b2)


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
