"""Mixtures of Gaussians over lines with blanks (NaN), fitted by EM (Ghahramani and Jordan 1994)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from core.kernels.compiler import Array, inline, kernel
from core.table import Mixtures


@inline
def _invert(block: Array, size: int) -> float:
    """Invert a matrix in place by Gauss-Jordan, which needs no pivoting here. Return its log determinant."""
    log_determinant = 0.0
    for k in range(size):
        pivot = max(block[k, k], 1e-12)
        log_determinant += np.log(pivot)
        block[k, k] = 1.0
        for j in range(size):
            block[k, j] /= pivot
        for i in range(size):
            if i != k:
                ratio, block[i, k] = block[i, k], 0.0
                for j in range(size):
                    block[i, j] -= ratio * block[k, j]
    return log_determinant


@kernel
def condition(
    blanks: Array,
    weighted: Array,
    precision: Array,
    weights: Array,
    offsets: Array,
    variances: Array,
    scatter: Array,
) -> Array:
    """Condition a Gaussian on the known cells of each line, at a cost cubic in the line's blanks.

    `offsets` are from the mean, and 0 at the blanks. `weighted` is their product with `precision`. This
    writes each blank's expected offset and variance, and adds the blanks' covariance, times the line's
    weight, to `scatter`. It returns each line's −2 log density, less the terms that no value changes.
    """
    count, width = blanks.shape
    costs, places, block = np.zeros(count), np.empty(width, np.uint32), np.empty((width, width))
    for line in range(count):
        size, cost = 0, 0.0
        for j in range(width):
            places[size] = j
            size += blanks[line, j]
            cost += offsets[line, j] * weighted[line, j]
        for a in range(size):
            for b in range(size):
                block[a, b] = precision[places[a], places[b]]
        cost += _invert(block, size)
        for a in range(size):
            offset = 0.0
            for b in range(size):
                offset -= block[a, b] * weighted[line, places[b]]
                scatter[places[a], places[b]] += weights[line] * block[a, b]
            offsets[line, places[a]], variances[line, places[a]] = offset, block[a, a]
            cost += offset * weighted[line, places[a]]
        costs[line] = cost
    return costs


# A line that has less than this share in a Gaussian is left out of its sums.
SLIGHT = 1e-3
# The least variance in any direction, without which a Gaussian of a mixture closes in on equal values.
LEAST_VARIANCE = 0.002
# The most lines that are conditioned at a time.
BATCH = 8192


class Shape(NamedTuple):
    """The hyperparameters of one mixture."""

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

    @staticmethod
    def among(mixtures: Mixtures, number: int) -> "Mixture":
        own = mixtures.owners == number
        return Mixture(mixtures.shares[own], mixtures.means[own], mixtures.precisions[own])


class Given(NamedTuple):
    """One Gaussian, given the known cells of some lines. `scatter` sums the covariances of their blanks."""

    offsets: np.ndarray
    variances: np.ndarray
    log_densities: np.ndarray
    scatter: np.ndarray


def _given(lines: np.ndarray, mean: np.ndarray, precision: np.ndarray, weights: np.ndarray) -> Given:
    blanks = np.isnan(lines)
    offsets, variances, scatter = np.where(blanks, 0.0, lines - mean), np.zeros(lines.shape), 0 * precision
    costs = condition(blanks, offsets @ precision, precision.copy(), weights, offsets, variances, scatter)
    return Given(offsets, variances, (np.linalg.slogdet(precision)[1] - costs) / 2, scatter)


def posterior(mixture: Mixture, lines: np.ndarray) -> tuple[list[Given], np.ndarray]:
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
        for given, shares, mean in zip(*posterior(mixture, lines[part]), mixture.means, strict=True):
            cells = mean + given.offsets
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
            pooling = shape.pooling * width
            covariances = (scatters + pooling * pooled) / (lines + pooling)[:, None, None]
            covariances += LEAST_VARIANCE * np.eye(width)
        return Mixture(lines / lines.sum(), self.origins + shifts, np.linalg.inv(covariances))


def improve(mixture: Mixture, lines: np.ndarray, shape: Shape, rounds: int) -> Mixture:
    """Run rounds of EM, until no mean or covariance moves."""
    for _ in range(rounds):
        sums = _Sums(mixture.means)
        for start in range(0, len(lines), BATCH):
            batch = lines[start : start + BATCH]
            shares = posterior(mixture, batch)[1] if len(mixture.shares) > 1 else np.ones((1, len(batch)))
            for k, own in enumerate(shares):
                used = own > SLIGHT
                given = _given(batch[used], mixture.means[k], mixture.precisions[k], own[used])
                sums.add(k, given.offsets, own[used], given.scatter)
        before, mixture = mixture, sums.mixture(shape)
        moved = np.abs(mixture.precisions - before.precisions).max() / np.abs(before.precisions).max()
        if max(moved, np.abs(mixture.means - before.means).max()) < 2e-3:
            break
    return mixture


def standard(width: int) -> Mixture:
    """Independent columns, which fills each with its mean."""
    return Mixture(np.ones(1), np.zeros((1, width)), np.eye(width)[None])


def divided(filled: np.ndarray, shape: Shape) -> Mixture:
    """Initialise EM with a few rounds of k-means on lines that have no blanks."""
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


# The mixtures of a family are averaged, and families are weighed against each other on hidden cells.
Family = tuple[Shape, ...]
MEANS: Family = (Shape(1, np.inf),)
SINGLES: list[Family] = [(Shape(1, ridge),) for ridge in (0.3, 4, 50)]
POOLING = 0.6
MIXED: list[Family] = [
    tuple(Shape(count, 1, POOLING, seed=count) for count in counts) for counts in ((2, 3, 4, 5), (7, 10, 14))
]
FIRST_ROUNDS, ROUNDS = 20, 8
# Rough nanoseconds for one fit of the single Gaussians, and for one of the mixtures.
BUDGET = 3e9
# A mixture is tried if each of its Gaussians can have this many lines.
LINES_A_GAUSSIAN = 8
MOST_FOLDS = 5


@dataclass(frozen=True)
class Candidates:
    """The mixtures that a table is tried with: as many, on as many lines, as a few seconds allow.

    Time is estimated from the table's shape and never measured, so every machine gets the same result.
    """

    families: list[Family]
    # The most lines that single Gaussians, and mixtures, learn from.
    single_lines: int
    mixed_lines: int
    # How many fits of them all there is time for.
    folds: int
    # Rough nanoseconds to condition one Gaussian on one line.
    line_cost: float

    @staticmethod
    def of(lines: np.ndarray) -> "Candidates":
        count, width = lines.shape
        # With the fifth of the known cells that a trial hides.
        blanks = width - 0.8 * np.count_nonzero(~np.isnan(lines), axis=1)
        line_cost, fixed_cost = 200 + 15 * width + 0.1 * width**2 + np.mean(blanks**3), 0.2 * width**3

        def affordable(passes: int) -> int:
            return int((BUDGET / passes - fixed_cost) / line_cost)

        single = affordable(FIRST_ROUNDS)
        mixed = affordable(ROUNDS * sum(shape.gaussians for family in MIXED for shape in family))
        if single < min(count, 2 * width):
            return Candidates([], 0, 0, 0, line_cost)
        room = min(count, mixed) // LINES_A_GAUSSIAN if mixed >= min(count, 10 * width) else 0
        mixtures = [tuple(shape for shape in family if shape.gaussians <= room) for family in MIXED]
        folds = np.clip((mixed if any(mixtures) else single) // count, 1, MOST_FOLDS)
        return Candidates([MEANS, *SINGLES, *filter(None, mixtures)], single, mixed, int(folds), line_cost)

    def fit(self, lines: np.ndarray, families: Sequence[Family], each: Callable) -> list[list[Mixture]]:
        """Fit the families' mixtures. `each` maps a function over items, perhaps on several threads."""
        many, few = lines[: self.single_lines], lines[: max(self.mixed_lines, 0)]
        first = improve(standard(lines.shape[1]), many, Shape(1, 1), FIRST_ROUNDS)
        filled = expect(first, few)[0]

        def fit_one(shape: Shape) -> Mixture:
            if shape in MEANS:
                return standard(lines.shape[1])
            if shape.gaussians == 1:
                return improve(first, many, shape, ROUNDS)
            return improve(divided(filled, shape), few, shape, ROUNDS)

        fitted = iter(each(fit_one, [shape for family in families for shape in family]))
        return [[next(fitted) for _ in family] for family in families]
