"""A ridge regression on features, with its penalty and the weights of its lines chosen by leave-one-out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from core.data.features import Features

# Relative to a line of average weight.
RIDGES = 0.03 * 3.0 ** np.arange(12)
# The cost is cubic in the features, so only the commonest are used.
MOST_FEATURES = 1000
# Lines that are left out in turn. Fewer than the fewest say too little to choose by.
MOST_JUDGED, FEWEST_LINES = 5000, 10
# The features must gain this many standard errors over the intercept alone.
CLEAR = 1.5


@dataclass(frozen=True, eq=False)
class Ridge:
    """Where the features predict nothing, the slopes and the intercept are zero."""

    slopes: np.ndarray
    intercept: np.ndarray
    # Left out in turn, the lines had this mean squared error, and their predictions this mean cosine to them.
    error: float = 0.0
    cosine: float = 0.0

    def predict(self, x: Any) -> np.ndarray:
        return x @ self.slopes + self.intercept


def as_matrix(features: Features, lines: int) -> Any:
    # A server needs SciPy only once it is asked about attributes.
    from scipy import sparse

    own, columns, amounts = features.entries
    return sparse.csr_array((amounts, (own, columns)), (lines, len(features.groups)))


def fit_ridges(
    x: Any, targets: Sequence[tuple[np.ndarray, np.ndarray]], weightings: np.ndarray, importance: np.ndarray
) -> list[Ridge]:
    """One for each (y, M), in which an error e costs ‖eM‖² times its line's importance.

    The lines must be in no particular order. Each of `weightings` is a way to weigh them in the fit.
    """
    if x.shape[0] < FEWEST_LINES or not x.nnz:
        return [_nothing(x, y) for y, _ in targets]
    used = np.argsort(-np.bincount(x.indices, minlength=x.shape[1]), kind="stable")[:MOST_FEATURES]
    designs = [_Design(x[:, used].astype(np.float64), weights) for weights in weightings]
    shares = importance[:MOST_JUDGED] / importance[:MOST_JUDGED].sum()
    return [_best(x, used, designs, y.astype(np.float64), metric, shares) for y, metric in targets]


def _nothing(x: Any, y: np.ndarray, error: float = 0.0) -> Ridge:
    return Ridge(np.zeros((x.shape[1], y.shape[1]), np.float32), np.zeros(y.shape[1], np.float32), error)


class _Design:
    """The centred features along their principal axes, where every penalty is solved by a division."""

    def __init__(self, x: Any, weights: np.ndarray) -> None:
        self.weights = weights / weights.mean()
        self.weighted = x.T.multiply(self.weights).tocsr()
        self.mean = self.weighted.sum(axis=1) / len(weights)
        gram = (self.weighted @ x).toarray() - len(weights) * np.outer(self.mean, self.mean)
        self.strengths, self.axes = np.linalg.eigh(gram)
        self.judged = x[:MOST_JUDGED] @ self.axes - self.mean @ self.axes

    def moments(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = self.weights @ y / len(y)
        return centre, self.axes.T @ (self.weighted @ (y - centre))

    def left_out(self, y: np.ndarray, ridges: Sequence[float]) -> Iterator[np.ndarray]:
        """For each penalty, every judged line's error in a fit to all the other lines."""
        centre, products = self.moments(y)
        for ridge in ridges:
            shrunk = self.judged / (self.strengths + ridge)
            leverage = self.weights[:MOST_JUDGED] * (1 / len(y) + np.einsum("ij,ij->i", shrunk, self.judged))
            yield (y[:MOST_JUDGED] - centre - shrunk @ products) / (1 - leverage)[:, None]

    def solve(self, y: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        centre, products = self.moments(y)
        slopes = self.axes @ (products / (self.strengths + ridge)[:, None])
        return slopes, centre - self.mean @ slopes


def _best(
    x: Any, used: np.ndarray, designs: list[_Design], y: np.ndarray, metric: np.ndarray, shares: np.ndarray
) -> Ridge:
    measured, ridges = y @ metric, [*RIDGES, np.inf]
    losses = np.array([[_squares(e) for e in design.left_out(measured, ridges)] for design in designs])
    means = losses @ shares
    way, rung = np.unravel_index(np.argmin(means), means.shape)
    gains = losses[np.argmin(means[:, -1]), -1] - losses[way, rung]
    gain, plain = shares @ gains, float(shares @ _squares(measured[:MOST_JUDGED]))
    if gain <= CLEAR * np.linalg.norm(shares * (gains - gain)) or means[way, rung] >= plain:
        return _nothing(x, y, plain)
    slopes = np.zeros((x.shape[1], y.shape[1]), np.float32)
    slopes[used], intercept = designs[way].solve(y, ridges[rung])
    true = y[:MOST_JUDGED]
    guessed = true - next(designs[way].left_out(y, [ridges[rung]]))
    cosines = (true * guessed).sum(axis=1) / np.sqrt(_squares(true) * _squares(guessed) + 1e-30)
    return Ridge(slopes, intercept.astype(np.float32), float(means[way, rung]), float(shares @ cosines))


def _squares(lines: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", lines, lines)
