"""Making a model of a symmetric matrix give one answer for (a, b) and (b, a).

Trainers and refiners see both directions of each pair, and treat the two sides as they always do. What they
find is then averaged with its transpose, which is the model x_aᵀ D x_b + b_a + b_b with signs in D. So the
columns have the rows' vectors, with the signs applied.
"""

from dataclasses import replace

import numpy as np

from core.data.layout import Factors
from core.learning.loop import Fitted
from core.model import LearnedPrior, Model, Side


def symmetrised(fitted: Fitted, counts: np.ndarray) -> Fitted:
    """Keep the strongest axes of (PQᵀ + QPᵀ) / 2, as many as there were. Ids weigh by their `counts`."""
    size, both = fitted.factors.size, np.hstack(fitted.factors.vectors).astype(np.float64)
    strengths, axes = np.linalg.eigh((both.T * (counts / counts.sum())) @ both)
    root, swap = axes * np.sqrt(strengths.clip(0)), np.roll(np.eye(2 * size), size, axis=0) / 2
    values, vectors = np.linalg.eigh(root.T @ swap @ root)
    order = np.argsort(-np.abs(values))[:size]
    values, lengths = values[order], np.abs(values[order])
    # Axes too weak for float32 to resolve would only amplify its rounding.
    shrink = np.where(lengths > 1e-7 * lengths[:1], 1 / np.sqrt(np.maximum(lengths, 1e-30)), 0)
    x = (both @ (swap @ root @ vectors[:, order] * shrink)).astype(np.float32)
    halves = x, x * np.where(values < 0, -1, 1).astype(np.float32)
    biases, unknown = np.mean(fitted.factors.biases, axis=0), float(np.mean(fitted.factors.unknown_biases))
    priors = fitted.priors[0].copy(), fitted.priors[1].copy()
    for prior, own in zip(priors, halves, strict=True):
        prior[0, :-1] = own.mean(axis=0) if prior[0, :-1].any() else 0
    return replace(
        fitted, factors=Factors(halves, (biases, biases.copy()), (unknown, unknown)), priors=priors
    )


def mirrored(model: Model) -> Model:
    """Average everything else that the two sides have, so that intervals and fold-in agree too."""
    signs = _signs(model)
    rows, columns = model.rows, _flipped(model.columns, signs)
    arrays = ("factors", "biases", "noise", "variance", "prior")
    mean = replace(rows, **{name: (getattr(rows, name) + getattr(columns, name)) / 2 for name in arrays})
    if rows.learned_prior and columns.learned_prior:
        pairs = zip(vars(rows.learned_prior).values(), vars(columns.learned_prior).values(), strict=True)
        mean = replace(mean, learned_prior=LearnedPrior(*((first + second) / 2 for first, second in pairs)))
    return replace(model, rows=mean, columns=_flipped(mean, signs), symmetric=True)


def copy_to_mirror(model: Model, side: int, positions: np.ndarray) -> None:
    """Write some ids of one side over the same ids of the other."""
    own, other = model.sides[side], model.sides[1 - side]
    other.factors[positions] = own.factors[positions] * _signs(model)[:-1]
    for name in ("biases", "noise", "variance"):
        getattr(other, name)[positions] = getattr(own, name)[positions]


def _signs(model: Model) -> np.ndarray:
    """The diagonal of D, and a 1 for the bias."""
    products = (model.rows.counts > 0) @ (model.rows.factors * model.columns.factors)
    return np.where(np.append(products, 1) < 0, -1, 1).astype(np.float32)


def _flipped(side: Side, signs: np.ndarray) -> Side:
    learned = side.learned_prior
    return replace(
        side,
        factors=side.factors * signs[:-1],
        biases=side.biases.copy(),
        prior=np.vstack([side.prior[0] * signs, side.prior[1:]]),
        learned_prior=learned
        and replace(learned, counted=learned.counted * signs, implicit=learned.implicit * signs),
    )
