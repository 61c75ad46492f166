"""A ridge regression on features, with its penalty and the weights of its lines chosen by leave-one-out.

Each group of features then gets a share of the penalty by how much it explains (MacKay 1992), so that fields
which say nothing do not drown the others.
"""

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
# Times that the groups are weighed again, each at the cost of a fit.
REWEIGHINGS = 3


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fitted regression. Where the features predict nothing, the slopes and the intercept are zero."""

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
    x: Any,
    groups: np.ndarray,
    targets: Sequence[tuple[np.ndarray, np.ndarray]],
    weightings: np.ndarray,
    importance: np.ndarray,
) -> list[Ridge]:
    """Fit a ridge for each (y, M) in `targets`, where an error e costs ‖eM‖² times its line's importance.

    The lines must be in no particular order. Each of `weightings` is a way to weigh them in the fit.
    """
    if x.shape[0] < FEWEST_LINES or not x.nnz:
        return [_nothing(x, y) for y, _ in targets]
    used = np.argsort(-np.bincount(x.indices, minlength=x.shape[1]), kind="stable")[:MOST_FEATURES]
    designs = [_Design(x[:, used].astype(np.float64), weights) for weights in weightings]
    shares = importance[:MOST_JUDGED] / importance[:MOST_JUDGED].sum()
    return [
        _best(x, used, groups[used], designs, y.astype(np.float64), metric, shares) for y, metric in targets
    ]


def _nothing(x: Any, y: np.ndarray, error: float = 0.0) -> Ridge:
    return Ridge(np.zeros((x.shape[1], y.shape[1]), np.float32), np.zeros(y.shape[1], np.float32), error)


class _Design:
    """The centred features along their principal axes, where every penalty is solved by a division."""

    def __init__(self, x: Any, weights: np.ndarray, scales: np.ndarray | None = None) -> None:
        self.x, self.weights = x, weights / weights.mean()
        self.scales = np.ones(x.shape[1]) if scales is None else scales
        x = x.multiply(self.scales).tocsr()
        self.weighted = x.T.multiply(self.weights).tocsr()
        self.mean = self.weighted.sum(axis=1) / len(weights)
        gram = (self.weighted @ x).toarray() - len(weights) * np.outer(self.mean, self.mean)
        self.strengths, self.axes = np.linalg.eigh(gram)
        self.judged = x[:MOST_JUDGED]

    def moments(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ y / len(y)
        return mean, self.axes.T @ (self.weighted @ (y - mean))

    def left_out(self, y: np.ndarray, ridges: Sequence[float]) -> Iterator[np.ndarray]:
        """For each penalty, every judged line's error in a fit to all the other lines."""
        mean, products = self.moments(y)
        judged = self.judged @ self.axes
        judged -= self.mean @ self.axes
        squares = judged**2
        for ridge in ridges:
            shrink = 1 / (self.strengths + ridge)
            leverage = self.weights[:MOST_JUDGED] * (1 / len(y) + squares @ shrink)
            fitted = mean + judged @ (shrink[:, None] * products)
            yield (y[:MOST_JUDGED] - fitted) / (1 - leverage)[:, None]

    def solve(self, y: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        mean, products = self.moments(y)
        slopes = self.axes @ (products / (self.strengths + ridge)[:, None])
        return slopes * self.scales[:, None], mean - self.mean @ slopes

    def reweighed(self, y: np.ndarray, ridge: float, groups: np.ndarray) -> "_Design":
        """A group is scaled by the size of its slopes for each degree of freedom that they took."""
        sizes = np.bincount(groups, _squares(self.solve(y, ridge)[0]) / self.scales**2)
        freedoms = np.bincount(groups, self.axes**2 @ (self.strengths / (self.strengths + ridge)))
        # One more degree of the usual size keeps a small group from being judged on chance.
        ratios = (sizes * freedoms.sum() / sizes.sum() + 1) / (freedoms + 1)
        return _Design(self.x, self.weights, self.scales * np.sqrt(ratios[groups]))


def _best(
    x: Any,
    used: np.ndarray,
    groups: np.ndarray,
    designs: list[_Design],
    y: np.ndarray,
    metric: np.ndarray,
    shares: np.ndarray,
) -> Ridge:
    """Choose the weighting and penalty with the least leave-one-out error, and fit with them."""
    measured, ridges = y @ metric, [*RIDGES, np.inf]

    def losses_of(design: _Design, penalties: Sequence[float]) -> np.ndarray:
        """Return each line's leave-one-out loss, with the intercept refitted to the important lines."""
        return np.array([_squares(e - shares @ e) for e in design.left_out(measured, penalties)])

    losses = np.array([losses_of(design, ridges) for design in designs])
    means = losses @ shares
    way, rung = np.unravel_index(np.argmin(means), means.shape)
    gains = losses[np.argmin(means[:, -1]), -1] - losses[way, rung]
    gain, plain = shares @ gains, float(shares @ _squares(measured[:MOST_JUDGED]))
    if gain <= CLEAR * np.linalg.norm(shares * (gains - gain)) or means[way, rung] >= plain:
        return _nothing(x, y, plain)
    design, ridge, error = designs[way], ridges[rung], means[way, rung]
    for _ in range(REWEIGHINGS * bool(np.ptp(groups))):
        trial = design.reweighed(measured, ridge, groups)
        errors = losses_of(trial, ridges[:-1]) @ shares
        if min(errors) >= error:
            break
        design, ridge, error = trial, RIDGES[np.argmin(errors)], min(errors)
    slopes = np.zeros((x.shape[1], y.shape[1]), np.float32)
    slopes[used], intercept = design.solve(y, ridge)
    true, missed = y[:MOST_JUDGED], next(design.left_out(y, [ridge]))
    intercept, guessed = intercept + shares @ missed, true - missed + shares @ missed
    cosines = (true * guessed).sum(axis=1) / np.sqrt(_squares(true) * _squares(guessed) + 1e-30)
    return Ridge(slopes, intercept.astype(np.float32), float(error), float(shares @ cosines))


def _squares(lines: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", lines, lines)
