"""A mixture of Gaussians over lines with blanks (NaN), fitted by EM (Ghahramani and Jordan 1994)."""

from typing import NamedTuple

import numpy as np

from core.filling.conditioning import condition

# A line that has less than this share in a Gaussian is left out of its sums.
SLIGHT = 1e-3
# The least variance in any direction, without which a Gaussian of a mixture closes in on equal values.
LEAST_VARIANCE = 0.002
# The most lines that are conditioned at a time.
BATCH = 8192


class Shape(NamedTuple):
    gaussians: int
    # Covariances are drawn towards the identity as if by so many lines, and each Gaussian's towards that of
    # all together as if by `pooling` lines for each column.
    ridge: float
    pooling: float = 0.0
    seed: int = 0


class Mixture(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    precisions: np.ndarray


class _Given(NamedTuple):
    """One Gaussian, given the known cells of some lines. `scatter` sums the covariances of their blanks."""

    offsets: np.ndarray
    variances: np.ndarray
    log_densities: np.ndarray
    scatter: np.ndarray


def _given(lines: np.ndarray, mean: np.ndarray, precision: np.ndarray, weights: np.ndarray) -> _Given:
    blanks = np.isnan(lines)
    offsets, variances, scatter = np.where(blanks, 0.0, lines - mean), np.zeros(lines.shape), 0 * precision
    costs = condition(blanks, offsets @ precision, precision.copy(), weights, offsets, variances, scatter)
    return _Given(offsets, variances, (np.linalg.slogdet(precision)[1] - costs) / 2, scatter)


def _posterior(mixture: Mixture, lines: np.ndarray) -> tuple[list[_Given], np.ndarray]:
    """Each Gaussian given the lines, and its share in each line."""
    ones = np.ones(len(lines))
    given = [_given(lines, *own, ones) for own in zip(mixture.means, mixture.precisions, strict=True)]
    logs = np.array([own.log_densities for own in given]) + np.log(mixture.shares)[:, None]
    shares = np.exp(logs - logs.max(axis=0))
    return given, shares / shares.sum(axis=0)


def expect(mixture: Mixture, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean and mean square. A known cell is its own mean."""
    means, squares = np.zeros(lines.shape), np.zeros(lines.shape)
    for start in range(0, len(lines), BATCH):
        part = slice(start, start + BATCH)
        for given, shares, centre in zip(*_posterior(mixture, lines[part]), mixture.means, strict=True):
            cells = centre + given.offsets
            means[part] += shares[:, None] * cells
            squares[part] += shares[:, None] * (cells**2 + given.variances)
    return means, squares


class _Sums:
    """For each Gaussian: its lines, and the sums of their offsets from its mean, and of their products."""

    def __init__(self, means: np.ndarray) -> None:
        count, width = means.shape
        self.origins, self.lines = means, np.zeros(count)
        self.offsets, self.products = np.zeros((count, width)), np.zeros((count, width, width))

    def add(
        self, k: int, offsets: np.ndarray, weights: np.ndarray, scatter: np.ndarray | float = 0.0
    ) -> None:
        weighted = offsets.T * weights
        self.lines[k] += weights.sum()
        self.offsets[k] += weighted.sum(axis=1)
        self.products[k] += weighted @ offsets + scatter

    def mixture(self, shape: Shape) -> Mixture:
        lines, width = self.lines + 1e-3, self.origins.shape[1]
        shifts = self.offsets / lines[:, None]
        scatters = self.products - self.offsets[:, :, None] * shifts[:, None, :]
        pooled = (scatters.sum(axis=0) + shape.ridge * np.eye(width)) / (lines.sum() + shape.ridge)
        covariances = pooled[None]
        if len(lines) > 1:
            pull = shape.pooling * width
            covariances = (scatters + pull * pooled) / (lines + pull)[:, None, None]
            covariances += LEAST_VARIANCE * np.eye(width)
        return Mixture(lines / lines.sum(), self.origins + shifts, np.linalg.inv(covariances))


def improve(mixture: Mixture, lines: np.ndarray, shape: Shape, rounds: int) -> Mixture:
    """Rounds of EM, until no mean or covariance moves."""
    for _ in range(rounds):
        sums = _Sums(mixture.means)
        for start in range(0, len(lines), BATCH):
            batch = lines[start : start + BATCH]
            shares = _posterior(mixture, batch)[1] if len(mixture.shares) > 1 else np.ones((1, len(batch)))
            for k, own in enumerate(shares):
                kept = own > SLIGHT
                given = _given(batch[kept], mixture.means[k], mixture.precisions[k], own[kept])
                sums.add(k, given.offsets, own[kept], given.scatter)
        before, mixture = mixture, sums.mixture(shape)
        moved = np.abs(mixture.precisions - before.precisions).max() / np.abs(before.precisions).max()
        if max(moved, np.abs(mixture.means - before.means).max()) < 2e-3:
            break
    return mixture


def standard(width: int) -> Mixture:
    """Independent columns, which fills each with its mean."""
    return Mixture(np.ones(1), np.zeros((1, width)), np.eye(width)[None])


def divided(filled: np.ndarray, shape: Shape) -> Mixture:
    """A start for EM, from lines with no blanks: a few rounds of k-means from lines drawn at random."""
    random = np.random.default_rng(shape.seed)
    means = filled[random.choice(len(filled), shape.gaussians, replace=False)]
    for _ in range(3):
        nearest = np.argmin(np.square(means).sum(axis=1) - 2 * filled @ means.T, axis=1)
        groups = [filled[nearest == k] for k in np.unique(nearest)]
        means = np.array([group.mean(axis=0) for group in groups])
    sums = _Sums(means)
    for k, group in enumerate(groups):
        sums.add(k, group - means[k], np.ones(len(group)))
    return sums.mixture(shape)
