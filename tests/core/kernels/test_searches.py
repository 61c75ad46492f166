"""The refiners' kernels against plain NumPy references that evaluate the fitness from its definition."""

import numpy as np
import pytest

from core.data.hashing import GOLDEN, mix
from core.data.layout import Factors, aligned_zeros
from core.kernels import gibbs
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.fitness import Fitness
from core.kernels.random import NORMALS, fill_normal
from core.learning.refiners import beetles, sequential, swarms
from core.learning.refiners.priors import as_buffer, free_lanes

NOISE, KEY, ID = 0.5, np.uint64(7), np.array([12345], np.uint64)
# Few entries use residuals and many the Gram matrix; 30 factors span two tiles; a weight selects F₂.
SHAPES = [(5, 3, 0.0), (20, 150, 0.0), (30, 70, 0.0), (6, 21, 0.8)]


class Vector:
    """One row with `n` entries. `x` is its whole line, constant and padding included."""

    def __init__(self, size, n, absolute=0.0):
        random = np.random.default_rng(n)
        vectors = random.normal(0, 0.3, (1, size)), random.normal(0, 0.3, (n, size))
        self.buffer, self.other = Factors(vectors, (np.zeros(1), random.normal(0, 0.3, n))).buffers()
        self.x, self.width, self.absolute = self.buffer[0].astype(float), self.buffer.shape[1], absolute
        self.y, self.values = self.other[:-1].astype(float), random.normal(size=n).astype("f4")
        self.free = free_lanes(0, size, self.width)
        prior = as_buffer(0, size, *random.uniform([[-0.1], [1], [0]], [[0.1], [3], [0.05]], (3, self.width)))
        self.prior_mean, self.penalty = prior[0], prior[1] + n * prior[2].astype(float)
        # With an odd number of entries, the row has a prior mean of its own.
        self.prior_means = aligned_zeros(1, self.width * (n % 2))
        if n % 2:
            self.prior_mean = self.prior_means[0] = (
                random.uniform(-0.1, 0.1, self.width) * self.free
            ).astype("f4")
        self.scale = self.free * np.sqrt(NOISE / ((self.y**2).sum(axis=0) + self.penalty))
        self.grouped = Grouped(np.array([0, n]), np.pad(np.arange(n, dtype="i4"), (0, AHEAD)), self.values)
        self.shared = Fitness(self.other, prior, 2 + size + size % 2, NOISE, absolute, KEY)

    def fitness(self, x):
        errors = self.values - self.y @ x
        loss = self.absolute * np.abs(errors).sum() if self.absolute else errors @ errors / 2
        return loss + (self.free * self.penalty) @ (x - self.prior_mean) ** 2 / 2

    def uniform(self, first, count):
        x = np.arange(first, first + count, dtype="u4") * np.uint32(0x9E3779B9) + mix(ID ^ KEY).astype("u4")
        x = (x ^ x >> 16) * np.uint32(0x7FEB352D)
        return ((x ^ x >> 15) * np.uint32(0x846CA68B)).view("i4") / 2**31

    def drawn(self, index):
        return self.uniform(index * self.width, self.width) * self.free

    def unit(self, index):
        return self.drawn(index) / np.linalg.norm(self.drawn(index))

    def check(self, refiner, options, reference):
        squares = np.zeros(1)
        own = self.buffer[:1], self.prior_means, ID, squares
        refiner.kernel(self.grouped, *own, self.shared, refiner.arguments(*map(float, options)))
        np.testing.assert_allclose(self.buffer[0], reference, atol=2e-4)
        assert squares[0] == pytest.approx(((self.values - self.y @ self.x) ** 2).sum(), rel=1e-4)
        assert self.fitness(reference) < self.fitness(self.x)


def adam(m, v, g, t):
    m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
    return m, v, m / (1 - 0.9**t) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_a2bas_takes_the_better_of_two_mirrored_adam_antennae(shape):
    one = Vector(*shape)
    best, m, v = one.x, 0, 0
    for t in range(1, 31):
        m, v, direction = adam(m, v, one.unit(t - 1), t)
        reach = 0.3 * 0.95 ** (t - 1) * direction * one.scale
        best = min([best, best - reach, best + reach], key=one.fitness)
    one.check(beetles.A2bas, (30, 0.1, 3, 0.95, 0.9, 0.999), best)


@pytest.mark.parametrize("shape", SHAPES)
def test_bas_always_steps_towards_the_better_antenna_and_answers_with_its_best(shape):
    one = Vector(*shape)
    x = best = one.x
    antenna, step = 0.5, 0.4
    for t in range(25):
        b = one.unit(t) * one.scale
        x = x + step * b * np.sign(one.fitness(x - antenna * b) - one.fitness(x + antenna * b))
        best = min([best, x], key=one.fitness)
        antenna, step = 0.95 * antenna + 0.001, 0.95 * step
    one.check(beetles.Bas, (25, 0.5, 0.4), best)


@pytest.mark.parametrize("shape", SHAPES)
def test_bas_adam_follows_the_centroids_downhill(shape):
    one = Vector(*shape)
    x, m, v = one.x, 0, 0
    for t in range(10):
        order = np.argsort([one.fitness(x + 0.2 * one.unit(4 * t + a) * one.scale) for a in range(4)])
        drawn = np.array([one.drawn(4 * t + a) for a in order])
        m, v, direction = adam(m, v, drawn[:2].mean(axis=0) - drawn[2:].mean(axis=0), t + 1)
        x = min([x, x + 0.15 * (1 - t / 10) * direction * one.scale], key=one.fitness)
    one.check(beetles.BasAdam, (10, 4, 0.2, 0.15, 0.9, 0.999), x)


@pytest.mark.parametrize("share", [0.0, 0.4], ids=["hpl", "beetle_swarm"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_swarm_moves_by_its_velocities_and_antennae(shape, share):
    one, members = Vector(*shape), 3
    width = one.width

    def height(offset):
        return one.fitness(one.x + offset * one.scale)

    drawn = one.uniform(0, 2 * members * width).reshape(members, -1, 2, 8)
    x, v = (0.2 * drawn[:, :, k].reshape(members, width) * one.free for k in (0, 1))
    x[0] = 0
    bests, strides = x.copy(), np.ones(members)
    for t in range(1, 7):
        for m in range(members):
            r1, r2 = (1 + one.uniform(2 * width * (t * members + m), 2 * width).reshape(2, width)) / 2
            v[m] = 0.7 * v[m] + 1.5 * r1 * (bests[m] - x[m]) + 1.4 * r2 * (min(bests, key=height) - x[m])
            sign = np.sign(height(x[m] - strides[m] / 2 * v[m]) - height(x[m] + strides[m] / 2 * v[m]))
            x[m] += (1 - share + share * sign * strides[m]) * v[m]
            if height(x[m]) < height(bests[m]):
                bests[m] = x[m]
            else:
                strides[m] *= 0.95
    reference = one.x + min(bests, key=height) * one.scale
    one.check(swarms.Swarm, (6, members, 0.2, 0.7, 1.5, 1.4, share, 1), reference)


@pytest.mark.parametrize("shape", SHAPES[:3])
def test_als_solves_the_normal_equations(shape):
    one = Vector(*shape)
    y, penalty, exact = one.y[:, one.free], one.penalty[one.free], one.x.copy()
    right = y.T @ (one.values - one.y[:, 1]) + penalty * one.prior_mean[one.free]
    exact[one.free] = np.linalg.solve(y.T @ y + np.diag(penalty), right)
    one.check(sequential.Als, (), exact)


def normals(key, count):
    return NORMALS[mix(key + np.arange(1, count + 1, dtype="u8") * np.uint64(GOLDEN)) >> np.uint64(52)]


@pytest.mark.parametrize("freedom", [0, 4])
@pytest.mark.parametrize("shape", SHAPES[:3])
def test_a_gibbs_sweep_draws_each_block_from_its_conditional(shape, freedom):
    one = Vector(*shape)
    others = np.linspace(0.5, 1.5, len(one.y), dtype="f4")
    prior = np.array([one.shared.prior[0], one.penalty, np.ones(one.width), one.free], "f4")
    means, found = aligned_zeros(1, one.width), np.zeros((1, 2))
    own = (one.buffer[:1], one.prior_means, means, ID, np.array([1.3], "f4"), found)
    gibbs.gibbs_sweep(one.grouped, *own, one.other, others, prior, KEY, freedom)

    x, prior_means, w, draws = (
        one.x.copy(),
        one.x.copy(),
        (1.3 * others) ** 2,
        normals(mix(ID ^ KEY), one.width),
    )
    if freedom:
        later = normals(mix(ID ^ KEY), one.width + len(w) * (freedom + 1))[one.width :]
        w = (
            w
            * (later.reshape(-1, freedom + 1) ** 2).sum(axis=1)
            / (freedom + w * (one.values - one.y @ x) ** 2)
        )
    for first in range(0, one.width, 8):
        lanes = first + np.flatnonzero(one.free[first : first + 8])
        y = one.y[:, lanes]
        precision = (y.T * w) @ y + np.diag(one.penalty[lanes])
        slope = (y.T * w) @ (one.values - one.y @ x) + one.penalty[lanes] * (one.prior_mean - x)[lanes]
        prior_means[lanes] = x[lanes] + np.linalg.solve(precision, slope)
        x[lanes] = prior_means[lanes] + np.linalg.solve(np.linalg.cholesky(precision).T, draws[lanes])
    np.testing.assert_allclose(one.buffer[0], x, atol=2e-4)
    np.testing.assert_allclose(means[0], prior_means, atol=2e-4)
    assert found[0, 0] == pytest.approx(w @ (one.values - one.y @ x) ** 2 / 1.3**2, rel=1e-3)


def test_initial_factors_are_normal_and_keyed_by_the_id():
    keys, buffer = mix(np.arange(5000, dtype="u8")), np.empty((5000, 8), "f4")
    fill_normal(buffer, 0, 8, keys, 0.1)
    np.testing.assert_allclose(buffer[3], 0.1 * normals(keys[3:4], 8), rtol=1e-6)
    assert buffer.std() == pytest.approx(0.1, rel=0.02)
    assert np.abs(np.corrcoef(buffer.T) - np.eye(8)).max() < 0.06
