"""The score p·q + c + d. Every answer that is served comes from here."""

from typing import Any, NamedTuple

import numpy as np


class Vectors(NamedTuple):
    """The factors and bias of one id, or a line and a bias for each of several."""

    factors: np.ndarray
    biases: Any


def score(own: Vectors, other: Vectors, paired: bool = False, dtype: type = np.float64) -> np.ndarray:
    """Each of `own` against each of `other` or, if `paired`, against the one in its place."""
    p, q = own.factors, other.factors
    scores = (np.einsum("ij,ij->i", p, q) if paired else p @ q.T).astype(dtype, copy=False)
    scores += own.biases[:, None] if scores.ndim == 2 else own.biases
    scores += other.biases
    return scores
