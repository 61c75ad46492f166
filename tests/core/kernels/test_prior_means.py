"""The learned prior's kernels against their definitions in NumPy."""

import numpy as np
import pytest

from core.data.layout import Factors, aligned_copy, aligned_zeros
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.prior_means import Evidence, close_block, open_block, regress, sum_slopes
from core.kernels.vector import LANES

IDS, FEATURES, PENALTY = 30, 5, 0.7


def grouped(dense):
    lines, others = np.nonzero(dense)
    starts = np.searchsorted(lines, np.arange(len(dense) + 1))
    return Grouped(starts, np.pad(others.astype("i4"), (0, AHEAD)), dense[lines, others].astype("f4"))


@pytest.mark.parametrize(("absolute", "freedom"), [(0.0, 0), (0.8, 0), (0.0, 4)], ids=["F1", "F2", "t"])
def test_slopes_and_curvatures_are_those_of_the_likelihood(absolute, freedom):
    random, sizes = np.random.default_rng(0), (7, 11)
    vectors, biases = ([random.normal(0, 0.4, (n, *shape)) for n in sizes] for shape in ((9,), ()))
    own, other = Factors(tuple(vectors), tuple(biases)).buffers()
    values = random.normal(size=sizes) * (random.random(sizes) < 0.6)
    levels = [random.uniform(0.5, 2, n).astype("f4") for n in sizes]
    slopes, curvatures = aligned_zeros(7, own.shape[1]), aligned_zeros(7, own.shape[1])
    sum_slopes(grouped(values), own[:-1], slopes, curvatures, levels[0], other, levels[1], absolute, freedom)

    residuals, weights = values - own[:-1] @ other[:-1].T, np.outer(*levels) * (values != 0)
    if freedom:
        weights *= (freedom + 1) / (freedom + weights * residuals**2)
    gradients = absolute * np.sign(residuals) if absolute else residuals
    np.testing.assert_allclose(slopes, (weights * gradients) @ other[:-1], atol=1e-4)
    np.testing.assert_allclose(curvatures, weights @ other[:-1] ** 2, atol=1e-4)


class Regression:
    """Each lane is a weighted ridge regression of its own."""

    def __init__(self):
        random = np.random.default_rng(1)
        self.x = random.normal(size=(IDS, FEATURES)) * (random.random((IDS, FEATURES)) < 0.5)
        self.w, self.y = random.uniform(0.5, 2, (IDS, LANES)), random.normal(size=(IDS, LANES))
        self.state = aligned_copy(np.hstack([self.w, self.y]).astype("f4"))
        self.weights = aligned_zeros(FEATURES, LANES)

    def sweep(self, key):
        penalties, sums = np.full((1, LANES), PENALTY, "f4"), np.zeros((1, 2, LANES), "f4")
        groups = np.zeros(FEATURES, "i4")
        regress(grouped(self.x.T), groups, self.weights, penalties, self.state, sums, np.uint64(key))
        return self.weights.copy()

    def posterior(self, lane):
        covariance = np.linalg.inv((self.x.T * self.w[:, lane]) @ self.x + PENALTY * np.eye(FEATURES))
        return covariance @ self.x.T @ (self.w * self.y)[:, lane], np.diag(covariance)


def test_sweeps_reach_the_ridge_solution_and_keep_its_residuals():
    problem = Regression()
    *_, weights = (problem.sweep(0) for _ in range(50))
    np.testing.assert_allclose(weights.T, [problem.posterior(k)[0] for k in range(LANES)], atol=1e-4)
    np.testing.assert_allclose(problem.state[:, LANES:], problem.y - problem.x @ weights, atol=1e-4)


def test_sweeps_with_a_key_draw_from_the_posterior():
    problem = Regression()
    draws = np.array([problem.sweep(key) for key in range(1, 4000)])
    for lane in range(LANES):
        mean, variance = problem.posterior(lane)
        np.testing.assert_allclose(draws[:, :, lane].mean(axis=0), mean, atol=0.03)
        np.testing.assert_allclose(draws[:, :, lane].var(axis=0), variance, rtol=0.15)


def test_a_line_asks_for_its_likeliest_place_and_follows_as_far_as_its_entries_let_it():
    random = np.random.default_rng(2)
    lines, prior_means, slopes = (
        aligned_copy(random.normal(size=(IDS, LANES)).astype("f4")) for _ in range(3)
    )
    curvatures = aligned_copy(random.uniform(0.5, 9, (IDS, LANES)).astype("f4"))
    precision, ones = random.uniform(1, 4, LANES).astype("f4"), np.ones(IDS, "f4")
    evidence = Evidence(lines, prior_means, slopes, curvatures, precision, ones[:LANES], ones, 0 * ones)
    state, likeliest, before = aligned_zeros(IDS, 2 * LANES), lines + slopes / curvatures, lines.copy()
    move = likeliest - prior_means
    open_block(evidence, 0, state)
    np.testing.assert_allclose(state, np.hstack([1 / (1 / precision + 1 / curvatures), move]), atol=1e-4)

    state[:, LANES:] = 0
    close_block(evidence, 0, state, True, np.zeros((1, 2, LANES), "f4"))
    np.testing.assert_allclose(prior_means, likeliest, atol=1e-4)
    np.testing.assert_allclose(lines - before, move * precision / (precision + curvatures), atol=1e-4)
