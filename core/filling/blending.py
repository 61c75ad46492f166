"""Weighing the families of mixtures in each field, by their errors on hidden cells (Breiman's stacking)."""

import numpy as np
from scipy.optimize import nnls

from core.filling.cases import Cases, owners_of

# A field's own cases are joined by so many like the whole table's, and so many that favour no family.
TABLE_CASES, EVEN_CASES = 30, 0.5
# Families that lower the squared error by less than these shares are not worth their time.
SLIGHT, SLIGHT_IN_A_FIELD = 0.002, 0.03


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
    # The costliest come last, and go first.
    kept = np.ones(families, bool)
    weights, losses = _best_mixes(products, kept)
    for family in reversed(range(families)):
        kept[family] = False
        if kept.any() and _is_level((without := _best_mixes(products, kept))[1] / losses):
            weights = without[0]
        else:
            kept[family] = True
    return weights[:, owners_of(cases.fields)]


def _is_level(ratios: np.ndarray) -> bool:
    return bool(ratios.mean() < 1 + SLIGHT and ratios.max() < 1 + SLIGHT_IN_A_FIELD)


def _best_mixes(products: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each field's weights for the `kept` families, and its squared error with them."""
    weights = np.zeros((len(kept), len(products)))
    weights[kept] = np.array([_best_mix(own[kept][:, kept]) for own in products]).T
    return weights, np.einsum("if,fij,jf->f", weights, products, weights)


def _positive(products: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(products)
    return vectors * np.maximum(values, 0) @ vectors.T


def _best_mix(products: np.ndarray) -> np.ndarray:
    """The w ≥ 0 that sums to 1 and has the least wᵀ·products·w."""
    root = np.linalg.cholesky(products + 1e-12 * products.max() * np.eye(len(products)))
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()
