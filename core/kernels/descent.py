"""One epoch of stochastic gradient descent, as a pass (see `core.kernels.splitting`).

Rows are [c, 1, p, 0…] and columns [1, d, q, 0…], so one dot product is the prediction and one update moves
factors and bias. `lanes[0]` and `lanes[1]` are 1 on the lanes that a row and a column may change.
"""

import numpy as np

from core.kernels.compiler import inline, kernel
from core.kernels.vector import LANES, fma, get, load, prefetch, put, root, splat, store, total

# How many entries ahead vectors are fetched into the cache. Entry arrays have this many spare elements.
AHEAD = 8
ADAM, ADAGRAD, ADADELTA = range(3)

_FREE = np.ones((3, LANES), np.float32)
_FREE[0, 1] = _FREE[1, 0] = _FREE[2, :2] = 0


@inline
def dot(rows: np.ndarray, e: int, columns: np.ndarray, u: int, width: int) -> np.float32:
    products = load(rows, e) * load(columns, u)
    if width <= 4 * LANES:
        for lane in range(LANES, width, LANES):
            products = fma(load(rows, e + lane), load(columns, u + lane), products)
        return total(products)
    # One running sum would wait for each multiply-add in turn.
    others = splat(0)
    for lane in range(LANES, width - LANES, 2 * LANES):
        others = fma(load(rows, e + lane), load(columns, u + lane), others)
        products = fma(load(rows, e + lane + LANES), load(columns, u + lane + LANES), products)
    if width % (2 * LANES) == 0:
        others = fma(load(rows, e + width - LANES), load(columns, u + width - LANES), others)
    return total(products + others)


@inline
def fetch(table: np.ndarray, start: int, width: int) -> None:
    for lane in range(0, width, 16):
        prefetch(table, start + lane)


@inline
def _shrink_biases(spans: np.ndarray, span: int, rows: np.ndarray, columns: np.ndarray, keep: tuple) -> None:
    """A bias is penalised once per id, not once per entry, so it decays once an epoch."""
    for e in range(spans[span, 2], spans[span, 3]):
        rows[e, 0] *= keep[0]
    for u in range(spans[span, 4], spans[span, 5]):
        columns[u, 1] *= keep[1]


@inline
def _descend(
    entries: tuple, first: int, end: int, rows: np.ndarray, columns: np.ndarray, step: tuple, width: int
) -> None:
    rate, decay = step
    keep = splat(1 - decay)
    head_keep = splat(1) - splat(decay) * load(_FREE, 2 * LANES)
    row_free, column_free = load(_FREE, 0), load(_FREE, LANES)
    for k in range(first, end):
        fetch(rows, get(entries[0], k + AHEAD) * width, width)
        # A block's columns are mostly in the second cache level already.
        prefetch(columns, get(entries[1], k + AHEAD) * width)
        e, u = get(entries[0], k) * width, get(entries[1], k) * width
        move = splat(rate * (get(entries[2], k) - dot(rows, e, columns, u, width)))
        p, q = load(rows, e), load(columns, u)
        store(rows, e, fma(move, q * row_free, head_keep * p))
        store(columns, u, fma(move, p * column_free, head_keep * q))
        for lane in range(LANES, width, LANES):
            p, q = load(rows, e + lane), load(columns, u + lane)
            store(rows, e + lane, fma(move, q, keep * p))
            store(columns, u + lane, fma(move, p, keep * q))


@kernel
def sgd_epoch(
    entries: tuple,
    spans: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    rate: float,
    regularization: float,
    bias_keep: tuple,
) -> None:
    """(2): p ← p + η(Δq − λp), q ← q + η(Δp − λq), c ← c + ηΔ, d ← d + ηΔ.

    The paper prints the bias update as a product, and gives biases the same λ.
    """
    width = rows.shape[1]
    step = (np.float32(rate), np.float32(rate * regularization))
    for span in range(len(spans)):
        _shrink_biases(spans, span, rows, columns, bias_keep)
        if width == 24:
            # A constant width lets the default of 20 factors stay in registers.
            _descend(entries, spans[span, 0], spans[span, 1], rows, columns, step, 24)
        else:
            _descend(entries, spans[span, 0], spans[span, 1], rows, columns, step, width)


@inline
def _adapt(table: np.ndarray, at: int, width: int, slope: object, method: int, h: tuple, t: int) -> None:
    """Move eight parameters along `slope`, the negative gradient, by the method's own step."""
    rate, beta1, beta2, epsilon = splat(h[0]), splat(h[1]), splat(h[2]), splat(h[3])
    one, first, second = splat(1), load(table, at + width), load(table, at + 2 * width)
    if method == ADAM:
        first = fma(beta1, first - slope, slope)
        second = fma(beta2, second, (one - beta2) * slope * slope)
        move = first / (splat(get(table, t)) * (root(second / splat(get(table, t + 1))) + epsilon))
    elif method == ADAGRAD:
        second = fma(slope, slope, second)
        move = slope / (root(second) + epsilon)
    else:
        second = fma(beta2, second, (one - beta2) * slope * slope)
        move = root((first + epsilon) / (second + epsilon)) * slope
        first = fma(beta1, first, (one - beta1) * move * move)
    store(table, at, fma(rate, move, load(table, at)))
    store(table, at + width, first)
    store(table, at + 2 * width, second)


@inline
def _count_step(table: np.ndarray, t: int, h: tuple) -> None:
    """Keep Adam's corrections 1 − β₁ᵗ and 1 − β₂ᵗ for the id's own t."""
    put(table, t, h[1] * get(table, t) + (np.float32(1) - h[1]))
    put(table, t + 1, h[2] * get(table, t + 1) + (np.float32(1) - h[2]))


@kernel
def adaptive_epoch(
    entries: tuple,
    spans: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    method: int,
    h: tuple,
    regularization: float,
) -> None:
    """Adam, AdaGrad or AdaDelta on the loss of (1). `h` is float32 (rate, β₁ or ρ, β₂ or ρ, ε).

    A line is the vector, two vectors of state, then Adam's two corrections and the bias's share of its
    penalty for each entry.
    """
    stride = rows.shape[1]
    width = (stride - LANES) // 3
    factor_lanes = load(_FREE, 2 * LANES)
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            fetch(rows, get(entries[0], k + AHEAD) * stride, stride)
            fetch(columns, get(entries[1], k + AHEAD) * stride, stride)
            e, u = get(entries[0], k) * stride, get(entries[1], k) * stride
            row_tail, column_tail = e + 3 * width, u + 3 * width
            error = splat(get(entries[2], k) - dot(rows, e, columns, u, width))
            _count_step(rows, row_tail, h)
            _count_step(columns, column_tail, h)
            for lane in range(0, width, LANES):
                p, q = load(rows, e + lane), load(columns, u + lane)
                penalty = splat(regularization)
                row_slope, column_slope = error * q - penalty * p, error * p - penalty * q
                if lane == 0:
                    penalty, bias_lanes = penalty * factor_lanes, splat(1) - factor_lanes
                    row_penalty = fma(splat(get(rows, row_tail + 2)), bias_lanes, penalty)
                    column_penalty = fma(splat(get(columns, column_tail + 2)), bias_lanes, penalty)
                    row_slope = (error * q - row_penalty * p) * load(_FREE, 0)
                    column_slope = (error * p - column_penalty * q) * load(_FREE, LANES)
                _adapt(rows, e + lane, width, row_slope, method, h, row_tail)
                _adapt(columns, u + lane, width, column_slope, method, h, column_tail)
