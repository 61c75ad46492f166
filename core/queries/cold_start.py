"""Cold start: vectors for ids that have attributes and no entries.

A ridge regression from attributes to vectors is fitted on the ids that have both.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from core.attributes import Attributes
from core.data.features import FEWEST_IDS, Encoding
from core.data.ridge import Ridge, as_matrix, fit_ridges
from core.likelihood import LEVELS
from core.model import Model, Side, Vectors

# The most ids that a regression is fitted on. Positions follow hashes, so the first are a random sample.
MOST_IDS = 200_000
# In the fit, an id is weighted by its number of entries raised to one of these powers.
POWERS = np.array([0, 0.5, 1])
NO_IDS = np.empty(0, np.int64)


def attribute_only(side: Side) -> np.ndarray:
    """The ascending positions of the ids that have attributes and no training entries."""
    if side.attributes is None:
        return NO_IDS
    empty = np.flatnonzero(side.counts == 0)
    return empty[side.attributes.ids.find_hashes(side.ids.hashes[empty]) >= 0]


def is_attribute_only(side: Side, position: int) -> bool:
    if side.attributes is None or position < 0 or side.counts[position]:
        return False
    return bool(side.attributes.ids.find_hashes(side.ids.hashes[position : position + 1])[0] >= 0)


@dataclass(frozen=True, eq=False)
class AttributeRegression:
    """Predicts an id's vector from its attributes."""

    encoding: Encoding
    # For each field that was hardly ever blank in the fit: its features, and their means, which fill a blank.
    blank_fills: list[tuple[slice, np.ndarray]]
    # It predicts [factors, bias], or a ranker's factors.
    ridge: Ridge
    # The `Side.variance` of an id whose vector is predicted.
    variance: float = 0.0

    @property
    def nbytes(self) -> int:
        return self.ridge.slopes.nbytes + sum(one.field.nbytes for one in self.encoding.encoded)

    def lines(self, attributes: Attributes) -> np.ndarray:
        """The predicted vector for each line of the table."""
        x = as_matrix(self.encoding.features(attributes), len(attributes.ids)).tocsc()
        lines = self.ridge.predict(x)
        for span, usual in self.blank_fills:
            lines[_is_blank(x[:, span])] += usual @ self.ridge.slopes[span]
        return lines


class _Examples:
    """The ids of a side that have both entries and attributes."""

    def __init__(self, side: Side) -> None:
        assert side.attributes is not None
        positions = side.ids.find_hashes(side.attributes.ids.hashes)
        lines = np.flatnonzero(side.counts[positions] > 0)[:MOST_IDS]
        attributes, self.positions = side.attributes.take(lines), positions[lines]
        self.encoding, self.counts = Encoding(attributes), side.counts[self.positions].astype(np.float64)
        self.x = as_matrix(self.encoding.features(attributes), len(lines))

    def blank_fills(self, importance: np.ndarray) -> list[tuple[slice, np.ndarray]]:
        x, shares = self.x.tocsc(), importance / importance.sum()
        spans = (slice(one.first, one.first + len(one.keys)) for one in self.encoding.encoded)
        return [(span, shares @ x[:, span]) for span in spans if _is_blank(x[:, span]).sum() < FEWEST_IDS]

    def fit(self, targets: list[tuple[np.ndarray, np.ndarray]], importance: np.ndarray) -> list[Ridge]:
        return fit_ridges(self.x, self.encoding.groups, targets, self.counts ** POWERS[:, None], importance)


def fit_value_regression(model: Model, side: int, own_scale: bool = False) -> AttributeRegression:
    """Fit the regression for [factors, bias].

    With `own_scale`, it is for a column that will have its own μ and σ, in place of an unknown column's.
    """
    own, other = (model.columns, model.rows) if side else (model.rows, model.columns)
    examples = _Examples(own)
    factors, biases = vectors = own.vectors(examples.positions)
    if side and model.likelihood.per_column and not own_scale:
        factors, biases = _on_unknown_scale(model, examples.positions, vectors)
    # An id's level is its mean score over the other side's entries, and its taste is how its scores vary
    # around that. Their errors are independent, so each has a regression of its own.
    shares = (other.counts / other.counts.sum()).astype(np.float32)
    usual = shares @ other.factors
    # Where attributes say nothing, an id keeps the level of an unknown one.
    levels, metric = biases + factors @ usual - own.unknown_bias, _root(other.factors - usual, shares)
    taste, level = examples.fit([(factors, metric), (levels[:, None], np.eye(1))], examples.counts)
    slopes = np.column_stack([taste.slopes, level.slopes[:, 0] - taste.slopes @ usual])
    intercept = np.append(taste.intercept, own.unknown_bias + level.intercept - taste.intercept @ usual)
    variance = float(own.variance[-1])
    if error := taste.error + level.error:
        # A calibration multiplies this term by its weight, and then by the mean square of its quantiles.
        likelihood = model.likelihood
        gain = likelihood.variance_weights[1 + side] * (np.diff(LEVELS) @ likelihood.quantiles[:-1] ** 2)
        doubt = np.average(own.variance[examples.positions], weights=examples.counts)
        variance = float(doubt + error / max(gain, 1e-6))
    ridge = Ridge(slopes, intercept, error, taste.cosine)
    return AttributeRegression(examples.encoding, examples.blank_fills(examples.counts), ridge, variance)


def fit_relevance_regression(model: Model, side: int) -> AttributeRegression:
    """Fit the regression for the ranker's factors."""
    assert model.ranker is not None
    own, other = (model.columns, model.rows) if side else (model.rows, model.columns)
    examples, embedding = _Examples(own), model.ranker.embedding
    trained = (other.counts > 0).astype(np.float32)
    metric = _root(embedding.side(1 - side), trained / trained.sum())
    evenly = np.ones_like(examples.counts)
    [ridge] = examples.fit([(embedding.side(side)[examples.positions], metric)], evenly)
    return AttributeRegression(examples.encoding, examples.blank_fills(evenly), ridge)


def _is_blank(x: Any) -> np.ndarray:
    return x.sum(axis=1) == 0


def _root(lines: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The matrix M for which ‖eM‖² is the mean of (e·line)² over the lines, weighted by `shares`."""
    strengths, axes = np.linalg.eigh(((lines.T * shares) @ lines).astype(np.float64))
    return axes * np.sqrt(np.maximum(strengths, 0))


def _on_unknown_scale(model: Model, columns: np.ndarray, vectors: Vectors) -> Vectors:
    """Convert columns' vectors from their own scales to an unknown column's, linearly around each bias."""

    def moved(step: float) -> np.ndarray:
        return model.likelihood.standardise(model.likelihood.values_of(vectors.biases + step, columns), -1)

    return Vectors(vectors.factors * (moved(0.5) - moved(-0.5))[:, None], moved(0))
