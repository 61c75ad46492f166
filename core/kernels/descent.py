"""Passes over entries (see `core.kernels.arguments`) that run an epoch of gradient descent, or sum errors.

Rows are [c, 1, p, 0…] and columns [1, d, q, 0…], so one dot product is the prediction and one update moves
factors and bias.
"""

from typing import Any, NamedTuple

import numpy as np

from core.entries import Entries
from core.kernels.arguments import AHEAD
from core.kernels.compiler import Array, inline, kernel
from core.kernels.vector import (
    LANES,
    WIDE,
    fma,
    get,
    lanes_of,
    load,
    load_like,
    prefetch,
    put,
    root,
    splat,
    splat_for,
    splat_like,
    store,
    total,
    width_of,
)

ADAM, ADAGRAD, ADADELTA = range(3)
# After an adaptive line's vector and state: Adam's 1 − β₁ᵗ and 1 − β₂ᵗ, and an entry's bias penalty.
FIRST_CORRECTION, SECOND_CORRECTION, BIAS_PENALTY = range(3)
# Factors learn from an error as if it were at most this many standard deviations of the values (Huber's
# loss). Otherwise each spike among thin entries is a stronger direction than the real structure: it is
# learned first, validation gets worse, and training stops. Biases get the whole error, so means stay right.
ERROR_CAP = np.float32(3)
USUAL_CAPS = ERROR_CAP, np.float32(np.inf)

# Of a line's first vector, the lanes that a row may change, those that a column may, and the factors.
_ROW_LANES, _COLUMN_LANES, _FACTOR_LANES = (
    np.array([*head, *[1] * (WIDE - 2)], np.float32) for head in ((1, 0), (0, 1), (0, 0))
)


class Adaptation(NamedTuple):
    """AdaDelta's ρ is both decays, and AdaGrad has none."""

    method: int
    rate: np.float32
    beta1: np.float32
    beta2: np.float32
    epsilon: np.float32


@inline
def dot_like(rows: Array, e: int, columns: Array, u: int, width: int, like: Any) -> np.float32:
    products, lanes = load_like(rows, e, like) * load_like(columns, u, like), lanes_of(like)
    if width <= 4 * lanes:
        for lane in range(lanes, width, lanes):
            products = _add_product(rows, e + lane, columns, u + lane, products)
        return total(products)
    # One running sum would wait for each multiply-add in turn.
    others = splat_like(0, like)
    for lane in range(lanes, width - lanes, 2 * lanes):
        others = _add_product(rows, e + lane, columns, u + lane, others)
        products = _add_product(rows, e + lane + lanes, columns, u + lane + lanes, products)
    if width % (2 * lanes) == 0:
        others = _add_product(rows, e + width - lanes, columns, u + width - lanes, others)
    return total(products + others)


@inline
def _add_product(rows: Array, e: int, columns: Array, u: int, sums: Any) -> Any:
    return fma(load_like(rows, e, sums), load_like(columns, u, sums), sums)


@inline
def dot(rows: Array, e: int, columns: Array, u: int, width: int) -> np.float32:
    return dot_like(rows, e, columns, u, width, splat(0))


@inline
def fetch(buffer: Array, start: int, width: int) -> None:
    for lane in range(0, width, 16):
        prefetch(buffer, start + lane)


@inline
def _shrink_biases(span: Any, rows: Array, columns: Array, keep: tuple) -> None:
    """A bias is penalised once per id, not once per entry, so it decays once an epoch."""
    row_keep, column_keep = keep
    for e in range(span.first_row, span.end_row):
        rows[e, 0] *= row_keep
    for u in range(span.first_column, span.end_column):
        columns[u, 1] *= column_keep


@inline
def _error(entries: Entries, k: int, rows: Array, columns: Array, width: int, like: Any) -> np.float32:
    e, u = get(entries.rows, k) * width, get(entries.columns, k) * width
    return get(entries.values, k) - dot_like(rows, e, columns, u, width, like)


@kernel
def sgd_epoch(
    entries: Entries,
    spans: Array,
    rows: Array,
    columns: Array,
    line: tuple,
    rate: float,
    regularization: float,
    bias_keep: tuple,
    caps: tuple,
) -> None:
    """(2): p ← p + η(Δq − λp), q ← q + η(Δp − λq), c ← c + ηΔ, d ← d + ηΔ.

    The paper prints the bias update as a product, and gives biases the same λ. `line` is `line_type` of the
    buffers' width. `caps` are the largest Δ that factors and that biases learn from.
    """
    width = width_of(line)
    one, step, (cap, bias_cap) = splat_for(1, line), np.float32(rate), caps
    decay, lanes = splat_like(rate * regularization, one), lanes_of(one)
    keep, head_keep = one - decay, one - decay * load_like(_FACTOR_LANES, 0, one)
    row_free, column_free = load_like(_ROW_LANES, 0, one), load_like(_COLUMN_LANES, 0, one)
    for span in spans:
        _shrink_biases(span, rows, columns, bias_keep)
        coming = _error(entries, span.first, rows, columns, width, one)
        for k in range(span.first, span.end):
            fetch(rows, get(entries.rows, k + AHEAD) * width, width)
            # A subblock's columns stay in the first cache level if their lines are short.
            fetch(columns, get(entries.columns, k + AHEAD) * width, width * (lanes == WIDE))
            # A sum of lanes is slow to arrive, so the next error is begun before this move, and found again
            # after it if the two entries share an id.
            error, coming = coming, _error(entries, k + 1, rows, columns, width, one)
            row, column = get(entries.rows, k), get(entries.columns, k)
            e, u = row * width, column * width
            if abs(error) > cap:
                capped = np.copysign(cap, error)
                rest = np.copysign(min(abs(error), bias_cap), error) - capped
                put(rows, e, get(rows, e) + step * rest)
                put(columns, u + 1, get(columns, u + 1) + step * rest)
                error = capped
            move = splat_like(step * error, one)
            p, q = load_like(rows, e, one), load_like(columns, u, one)
            store(rows, e, fma(move, q * row_free, head_keep * p))
            store(columns, u, fma(move, p * column_free, head_keep * q))
            for lane in range(lanes, width, lanes):
                p, q = load_like(rows, e + lane, one), load_like(columns, u + lane, one)
                store(rows, e + lane, fma(move, q, keep * p))
                store(columns, u + lane, fma(move, p, keep * q))
            if get(entries.rows, k + 1) == row or get(entries.columns, k + 1) == column:
                coming = _error(entries, k + 1, rows, columns, width, one)


@inline
def _adapt(buffer: Array, at: int, width: int, slope: object, how: Adaptation, tail: int) -> None:
    """Move eight parameters along `slope`, the negative gradient, by the method's own step."""
    rate, beta1, beta2, epsilon = splat(how.rate), splat(how.beta1), splat(how.beta2), splat(how.epsilon)
    one, first, second = splat(1), load(buffer, at + width), load(buffer, at + 2 * width)
    if how.method == ADAM:
        first = fma(beta1, first - slope, slope)
        second = fma(beta2, second, (one - beta2) * slope * slope)
        unbiased = second / splat(get(buffer, tail + SECOND_CORRECTION))
        move = first / (splat(get(buffer, tail + FIRST_CORRECTION)) * (root(unbiased) + epsilon))
    elif how.method == ADAGRAD:
        second = fma(slope, slope, second)
        move = slope / (root(second) + epsilon)
    else:
        second = fma(beta2, second, (one - beta2) * slope * slope)
        move = root((first + epsilon) / (second + epsilon)) * slope
        first = fma(beta1, first, (one - beta1) * move * move)
    store(buffer, at, fma(rate, move, load(buffer, at)))
    store(buffer, at + width, first)
    store(buffer, at + 2 * width, second)


@inline
def _count_step(buffer: Array, tail: int, how: Adaptation) -> None:
    """Keep Adam's corrections 1 − β₁ᵗ and 1 − β₂ᵗ for the id's own t."""
    for at, beta in ((tail + FIRST_CORRECTION, how.beta1), (tail + SECOND_CORRECTION, how.beta2)):
        put(buffer, at, beta * get(buffer, at) + (np.float32(1) - beta))


@kernel
def adaptive_epoch(
    entries: Entries, spans: Array, rows: Array, columns: Array, how: Adaptation, regularization: float
) -> None:
    """Adam, AdaGrad or AdaDelta on the loss of (1). A line is the vector, two of state, and a tail."""
    stride = rows.shape[1]
    width = (stride - LANES) // 3
    factor_lanes = load(_FACTOR_LANES, 0)
    for span in spans:
        for k in range(span.first, span.end):
            fetch(rows, get(entries.rows, k + AHEAD) * stride, stride)
            fetch(columns, get(entries.columns, k + AHEAD) * stride, stride)
            e, u = get(entries.rows, k) * stride, get(entries.columns, k) * stride
            row_tail, column_tail = e + 3 * width, u + 3 * width
            whole = get(entries.values, k) - dot(rows, e, columns, u, width)
            error = splat(max(-ERROR_CAP, min(ERROR_CAP, whole)))
            _count_step(rows, row_tail, how)
            _count_step(columns, column_tail, how)
            for lane in range(0, width, LANES):
                p, q = load(rows, e + lane), load(columns, u + lane)
                penalty = splat(regularization)
                row_slope, column_slope = error * q - penalty * p, error * p - penalty * q
                if lane == 0:
                    penalty, bias_lanes = penalty * factor_lanes, splat(1) - factor_lanes
                    row_penalty = fma(splat(get(rows, row_tail + BIAS_PENALTY)), bias_lanes, penalty)
                    column_penalty = fma(splat(get(columns, column_tail + BIAS_PENALTY)), bias_lanes, penalty)
                    errors = fma(splat(whole), bias_lanes, error * factor_lanes)
                    row_slope = (errors * q - row_penalty * p) * load(_ROW_LANES, 0)
                    column_slope = (errors * p - column_penalty * q) * load(_COLUMN_LANES, 0)
                _adapt(rows, e + lane, width, row_slope, how, row_tail)
                _adapt(columns, u + lane, width, column_slope, how, column_tail)


# The elements of a line of limits: the standardised range, σ, and the cap on an error in units of σ.
LOW, HIGH, SPREAD, CAP = range(4)


@inline
def _sum_errors(entries: Entries, span: Any, rows: Array, columns: Array, limits: Array, width: int) -> tuple:
    stride, step = rows.shape[1], limits.shape[1] * np.int64(len(limits) > 1)
    squared = absolute = scaled_squared = scaled_absolute = 0.0
    for k in range(span.first, span.end):
        fetch(rows, get(entries.rows, k + AHEAD) * stride, width)
        fetch(columns, get(entries.columns, k + AHEAD) * stride, width)
        u = get(entries.columns, k)
        score = dot(rows, get(entries.rows, k) * stride, columns, u * stride, width)
        clipped = min(max(score, get(limits, u * step + LOW)), get(limits, u * step + HIGH))
        # Clipping would hide a score that is not finite; score − score keeps it in sight.
        error = np.float64(abs(get(entries.values, k) - clipped) + (score - score))
        capped = min(error, get(limits, CAP))
        scaled_squared += capped * capped
        scaled_absolute += capped
        error *= get(limits, u * step + SPREAD)
        squared += error * error
        absolute += error
    return squared, absolute, scaled_squared, scaled_absolute, np.float64(span.end - span.first)


@kernel
def score_blocks(
    entries: Entries, spans: Array, rows: Array, columns: Array, width: int, limits: Array
) -> Array:
    """Return Σe² and Σ|e| in the values' units, the same capped in units of σ, and the count, for each span.

    Only the first `width` lanes of a line are its vector. `limits` has one line, or one for each column.
    """
    sums = np.empty((len(spans), 5))
    for block, span in enumerate(spans):
        if width == 24:
            found = _sum_errors(entries, span, rows, columns, limits, 24)
        else:
            found = _sum_errors(entries, span, rows, columns, limits, width)
        for k, value in enumerate(found):
            sums[block, k] = value
    return sums


@kernel
def add_squared_errors(entries: Entries, spans: Array, rows: Array, columns: Array, width: int) -> None:
    """A pass that adds each squared error to the lane after the vector, in its row and its column."""
    stride = rows.shape[1]
    for span in spans:
        for k in range(span.first, span.end):
            fetch(rows, get(entries.rows, k + AHEAD) * stride, stride)
            e, u = get(entries.rows, k) * stride, get(entries.columns, k) * stride
            error = get(entries.values, k) - dot(rows, e, columns, u, width)
            put(rows, e + width, get(rows, e + width) + error * error)
            put(columns, u + width, get(columns, u + width) + error * error)
