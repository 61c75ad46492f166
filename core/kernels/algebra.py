"""Small symmetric systems, in float32, on lines `stride` floats apart."""

import numpy as np

from core.kernels.compiler import Array, inline
from core.kernels.vector import LANES, WIDE, fma, get, load, load_like, put, splat, splat_wide, store, total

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
