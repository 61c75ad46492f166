"""Changes of basis that leave predictions as they are, or as near as a narrower model can."""

import numpy as np

from core.data.layout import Factors

# Lines multiplied at a time, which bounds the temporary arrays.
BATCH = 8192


def centred(factors: Factors, counts: tuple[np.ndarray, np.ndarray]) -> Factors:
    """Move the factors' means, over entries, into the biases, and the rows' mean bias into the columns'."""
    shares = [(n / n.sum()).astype(np.float32) for n in counts]
    (p, q), (c, d) = factors.vectors, factors.biases
    p_mean, q_mean = shares[0] @ p, shares[1] @ q
    p = p - p_mean
    c, d = c + p @ q_mean, d + q @ p_mean
    offset = shares[0] @ c
    return Factors((p, q - q_mean), (c - offset, d + offset))


def principal(factors: Factors, counts: tuple[np.ndarray, np.ndarray], size: int) -> Factors:
    """The best `size` factors for PQᵀ, weighing ids by their entries: uncorrelated, strongest first."""
    roots = []
    for vectors, n in zip(factors.vectors, counts, strict=True):
        weights = np.sqrt(n / n.sum()).astype(np.float32)[:, None]
        gram = np.zeros((factors.size, factors.size))
        for start in range(0, len(n), BATCH):
            weighted = vectors[start : start + BATCH] * weights[start : start + BATCH]
            gram += weighted.T @ weighted
        values, axes = np.linalg.eigh(gram)
        roots.append(axes * np.sqrt(np.maximum(values, 0)))
    left, strengths, right = np.linalg.svd(roots[0].T @ roots[1])
    # Axes too weak for float32 to resolve would only amplify its rounding.
    strengths = strengths[:size]
    shrink = np.where(strengths > 1e-7 * strengths[:1], 1 / np.sqrt(np.maximum(strengths, 1e-30)), 0)
    to_rows, to_columns = roots[1] @ right[:size].T * shrink, roots[0] @ left[:, :size] * shrink
    p, q = factors.vectors
    return Factors((p @ to_rows.astype(np.float32), q @ to_columns.astype(np.float32)), factors.biases)
