"""Training on thin synthetic matrices with a few large values, as latencies have."""

import numpy as np
import pytest

from core.matrix import Matrix
from tests.support.engine import fit

SIZE, RANK = 300, 3


def spiky(seed, share, spikes):
    """A whole matrix, which of its cells are known, and their values, of which some have a spike added."""
    random = np.random.default_rng(seed)
    whole = random.normal(size=(SIZE, RANK)) @ random.normal(size=(RANK, SIZE)) / np.sqrt(RANK)
    known = random.random(whole.shape) < share
    values = whole + random.normal(0, 0.2, whole.shape)
    # Sizes that are even on a logarithmic scale leave no gap, so none is an outlier.
    values += (random.random(whole.shape) < spikes) * np.exp(random.uniform(1, 3.5, whole.shape))
    return whole, known, values


def exact_least_squares(known, values):
    """Alternating ridge regressions, which are told the true rank."""
    p, q = np.random.default_rng(0).normal(size=(2, SIZE, RANK))
    for _ in range(40):
        for own, other, mask, seen in ((p, q, known, values), (q, p, known.T, values.T)):
            grams = np.einsum("ij,jk,jl->ikl", mask, other, other, optimize=True) + np.eye(RANK)
            own[:] = np.linalg.solve(grams, ((mask * seen) @ other)[..., None])[..., 0]
    return p @ q.T


def estimates(known, values, **recipe):
    ids = [str(k) for k in range(SIZE)]
    model = fit(Matrix.from_codes(ids, ids, *np.nonzero(known), values[known]), True, **recipe).served
    rows, columns = np.meshgrid(model.rows.ids.lookup(ids), model.columns.ids.lookup(ids), indexing="ij")
    return model.predict(rows.ravel(), columns.ravel()).reshape(SIZE, SIZE)


@pytest.mark.parametrize(
    ("share", "spikes"),
    [(0.05, 0.002), *(pytest.param(*own, marks=pytest.mark.release) for own in [(0.05, 0), (0.06, 0.003)])],
)
def test_plfa_stays_close_to_an_exact_solver(share, spikes):
    for seed in range(8):
        whole, known, values = spiky(seed, share, spikes)
        own, exact = (
            np.abs(solve(known, values) - whole).mean() for solve in (estimates, exact_least_squares)
        )
        assert own < 1.25 * exact, seed


def test_estimates_of_rare_large_values_have_the_right_mean():
    random = np.random.default_rng(0)
    chances = 1 / (1 + np.exp(5.5 - 1.2 * random.normal(size=(SIZE, 2)) @ random.normal(size=(2, SIZE))))
    ones = (random.random(chances.shape) < chances).astype(float)
    found = estimates(random.random(chances.shape) < 0.7, ones)
    assert found.mean() == pytest.approx(chances.mean(), rel=0.2)
    assert np.corrcoef(found.ravel(), chances.ravel())[0, 1] > 0.5
