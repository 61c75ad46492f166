"""Weighing the families of mixtures in each field, by their errors on hidden cells (Breiman's stacking)."""

import numpy as np
from scipy.optimize import nnls

from core.filling.cases import Cases, owners_of

# A field's own cases are joined by so many like the whole table's, and so many that favour no family.
TABLE_CASES, EVEN_CASES = 30, 0.5
# A family that has less weight in every field is not worth its time.
SLIGHT = 0.1


def blend(cases: Cases, estimates: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A line for each family, with its weight in each column, from its `estimates` of the `counted` cases."""
    families = len(estimates)
    products, sizes = np.zeros((len(cases.fields), families, families)), np.zeros(len(cases.fields))
    for k, (own, span) in enumerate(cases.places):
        own = own[counted[own]]
        errors = (estimates[:, own, span] - cases.truth[own, span]).reshape(families, -1)
        # Scaled so that a case costs the best family 1, whatever the field's unit.
        if (least := np.square(errors).sum(axis=1).min()) > 0:
            products[k], sizes[k] = len(own) * (errors @ errors.T) / least, len(own)
    if sizes.any():
        typical = np.median(products[sizes > 0] / sizes[sizes > 0, None, None], axis=0)
        products += TABLE_CASES * _positive(typical)
    products += EVEN_CASES * np.eye(families)
    weights = np.array(list(map(_best_mix, products))).T
    weights[weights.max(axis=1) < SLIGHT] = 0
    return (weights / weights.sum(axis=0))[:, owners_of(cases.fields)]


def _positive(products: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(products)
    return vectors * np.maximum(values, 0) @ vectors.T


def _best_mix(products: np.ndarray) -> np.ndarray:
    """The w ≥ 0 that sums to 1 and has the least wᵀ·products·w."""
    root = np.linalg.cholesky(products + 1e-12 * products.max() * np.eye(len(products)))
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()
