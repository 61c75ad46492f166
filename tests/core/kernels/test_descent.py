"""The epoch kernels against plain NumPy references."""

import numpy as np
import pytest

from core.data.layout import Factors, padded_width
from core.entries import Entries
from core.kernels.arguments import AHEAD, SPAN
from core.kernels.descent import (
    ADADELTA,
    ADAGRAD,
    ADAM,
    USUAL_CAPS,
    Adaptation,
    adaptive_epoch,
    add_squared_errors,
    score_blocks,
    sgd_epoch,
)
from core.kernels.vector import line_type

ROWS, COLUMNS, ENTRIES = 7, 5, 60
SPANS = np.array([(0, ENTRIES, 0, ROWS, 0, COLUMNS)], SPAN)


def example(size):
    random = np.random.default_rng(size)
    entries = (
        random.integers(0, ROWS, ENTRIES),
        random.integers(0, COLUMNS, ENTRIES),
        random.normal(size=ENTRIES) + 5 * (np.arange(ENTRIES) % 29 == 0),
    )
    padded = Entries._make(
        np.pad(a, (0, AHEAD)).astype(t) for a, t in zip(entries, ("i4", "i4", "f4"), strict=True)
    )
    vectors = tuple(random.normal(0, 0.2, (n, size)) for n in (ROWS, COLUMNS))
    return entries, padded, Factors(vectors, tuple(random.normal(0, 0.2, n) for n in (ROWS, COLUMNS)))


def assert_same(buffers, factors, tolerance):
    found = Factors.of(buffers, factors.size)
    for own, reference in zip(found.vectors + found.biases, factors.vectors + factors.biases, strict=True):
        np.testing.assert_allclose(own, reference, atol=tolerance)
    assert (buffers[0][:, 1] == 1).all() and (buffers[1][:, 0] == 1).all()


@pytest.mark.parametrize("size", [1, 6, 7, 20, 22, 38, 54, 62, 126])
def test_an_sgd_epoch_is_equation_2(size):
    entries, padded, factors = example(size)
    buffers = factors.buffers()
    sgd_epoch(padded, SPANS, *buffers, line_type(buffers[0].shape[1]), 0.05, 0.1, (0.9, 0.8), USUAL_CAPS)
    (p, q), (c, d) = factors.vectors, factors.biases
    c *= 0.9
    d *= 0.8
    for e, u, r in zip(*entries, strict=True):
        error = r - p[e] @ q[u] - c[e] - d[u]
        capped = np.clip(error, -3, 3)
        p[e], q[u] = p[e] + 0.05 * (capped * q[u] - 0.1 * p[e]), q[u] + 0.05 * (capped * p[e] - 0.1 * q[u])
        c[e] += 0.05 * error
        d[u] += 0.05 * error
    assert_same(buffers, factors, 1e-5)


def adaptive_step(method, state, slope, rate, beta1, beta2, epsilon):
    state["t"] += 1
    if method == ADAGRAD:
        state["v"] = state["v"] + slope**2
        return rate * slope / (np.sqrt(state["v"]) + epsilon)
    state["v"] = beta2 * state["v"] + (1 - beta2) * slope**2
    if method == ADAM:
        state["m"] = beta1 * state["m"] + (1 - beta1) * slope
        m, v = state["m"] / (1 - beta1 ** state["t"]), state["v"] / (1 - beta2 ** state["t"])
        return rate * m / (np.sqrt(v) + epsilon)
    move = np.sqrt((state["m"] + epsilon) / (state["v"] + epsilon)) * slope
    state["m"] = beta1 * state["m"] + (1 - beta1) * move**2
    return rate * move


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize(
    ("method", "settings"),
    [(ADAM, (0.01, 0.9, 0.999, 1e-8)), (ADAGRAD, (0.05, 0, 0, 1e-8)), (ADADELTA, (1, 0.95, 0.95, 1e-6))],
)
def test_an_adaptive_epoch_follows_its_authors(method, settings, size):
    entries, padded, factors = example(size)
    buffers = factors.buffers(3 * padded_width(size) + 8)
    for buffer in buffers:
        buffer[:, -6] = 0.3
    adaptive_epoch(padded, SPANS, *buffers, Adaptation(method, *map(np.float32, settings)), 0.1)
    x, y = (np.column_stack(pair) for pair in zip(factors.vectors, factors.biases, strict=True))
    states = [[{"m": 0, "v": 0, "t": 0} for _ in side] for side in (x, y)]
    penalty = np.append(np.full(size, 0.1), 0.3)
    for e, u, r in zip(*entries, strict=True):
        error = r - x[e, :-1] @ y[u, :-1] - x[e, -1] - y[u, -1]
        capped = np.clip(error, -3, 3)
        slopes = (
            np.append(capped * y[u, :-1], error) - penalty * x[e],
            np.append(capped * x[e, :-1], error) - penalty * y[u],
        )
        x[e] += adaptive_step(method, states[0][e], slopes[0], *settings)
        y[u] += adaptive_step(method, states[1][u], slopes[1], *settings)
    assert_same(buffers, Factors((x[:, :-1], y[:, :-1]), (x[:, -1], y[:, -1])), 1e-4)


@pytest.mark.parametrize("size", [3, 20])
def test_errors_are_clipped_and_scaled_column_by_column(size):
    (e, u, r), padded, factors = example(size)
    (p, q), (c, d) = factors.vectors, factors.biases
    scores = (p[e] * q[u]).sum(axis=1) + c[e] + d[u]
    limits = np.array([[-0.2, 0.3, 1 + column, 2] for column in range(COLUMNS)])
    width = padded_width(size)
    found = score_blocks(padded, SPANS, *factors.buffers(), width, limits.astype("f4"))
    scaled = np.abs(r - np.clip(scores, -0.2, 0.3))
    own, scaled = scaled * (1 + u), np.minimum(scaled, 2)
    np.testing.assert_allclose(
        found[0], [own @ own, own.sum(), scaled @ scaled, scaled.sum(), ENTRIES], rtol=1e-5
    )

    buffers = factors.buffers(width + 8)
    add_squared_errors(padded, SPANS, *buffers, width)
    np.testing.assert_allclose(buffers[0][:-1, width], np.bincount(e, (r - scores) ** 2), rtol=1e-4)
    np.testing.assert_allclose(buffers[1][:-1, width], np.bincount(u, (r - scores) ** 2), rtol=1e-4)


def test_clipping_does_not_hide_an_infinite_score():
    _, padded, factors = example(3)
    factors.biases[0][0] = np.inf
    found = score_blocks(padded, SPANS, *factors.buffers(), 8, np.array([[-1, 1, 1, 2]], "f4"))
    assert np.isnan(found[0, 0])
