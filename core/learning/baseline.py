"""The mean plus biases: where training starts, and what factors must beat."""

from dataclasses import dataclass

import numpy as np

from core.data.layout import Factors
from core.executor.protocol import COLUMNS, ROWS
from core.kernels.splitting import add_bias_residuals
from core.learning.prepared import Prepared

# Each pass serves one side; the fit has all but settled after three of each.
PASSES = 6


@dataclass(frozen=True, eq=False)
class Baseline:
    factors: Factors
    # Each side's penalty: a bias is Σ residuals / (n + penalty).
    penalties: tuple[float, float]


def fit_baseline(prepared: Prepared, penalty: float | None = None) -> Baseline:
    """Alternate between the sides. Without a penalty, each side's is its noise over its biases' variance."""
    biases = [np.zeros(len(ids)) for ids in prepared.ids]
    penalties, explained = [0.0, 0.0], [0.0, 0.0]
    for side in (COLUMNS, ROWS) * (PASSES // 2):
        buffers = prepared.executor.hold(*(np.column_stack([b, np.zeros_like(b)]) for b in biases))
        prepared.executor.epoch(add_bias_residuals, buffers, part="training")
        sums, counts = buffers.arrays()[side][:, 1], prepared.counts[side]
        penalties[side] = (
            _likeliest_penalty(sums, counts, explained[1 - side]) if penalty is None else penalty
        )
        biases[side] = sums / np.maximum(counts + penalties[side], 1e-9)
        explained[side] = float(biases[side] @ sums) / prepared.training_entries
    p, q = (np.zeros((len(b), 0), np.float32) for b in biases)
    c, d = (b.astype(np.float32) for b in biases)
    return Baseline(Factors((p, q), (c, d)), (penalties[0], penalties[1]))


def _likeliest_penalty(sums: np.ndarray, counts: np.ndarray, explained: float) -> float:
    """The penalty with the highest marginal likelihood, if biases and noise are normal."""
    sizes, groups, members = np.unique(counts, return_inverse=True, return_counts=True)
    squares = np.bincount(groups, sums**2)
    entries = counts.sum()
    candidates = 2 ** np.arange(-2, 10, 0.25)[:, None]
    # Standardised values have a mean square of 1.
    left = np.maximum(
        entries * (1 - explained) - (squares / (sizes + candidates)).sum(axis=1), 1e-3 * entries
    )
    costs = entries * np.log(left) + (members * np.log1p(sizes / candidates)).sum(axis=1)
    return float(candidates[np.argmin(costs), 0])
