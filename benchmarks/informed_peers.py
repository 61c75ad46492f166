"""myFM and cmfrec, given what a2bas has: attributes and, for myFM, the pattern of the training pairs."""

from collections.abc import Callable
from contextlib import redirect_stderr
from io import StringIO
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.datasets import Parts
from benchmarks.tuning import Grid
from core.attributes import Attributes
from core.data.features import Encoding
from core.entries import Entries
from core.ids import Ids

SWEEPS, BURN_IN = 300, 30


class Encoded(NamedTuple):
    """A line for each id, in a2bas's own encoding, and the group of each feature."""

    lines: sparse.csr_matrix
    groups: np.ndarray


Features = tuple[Encoded, Encoded]


def features_of(ids: Ids, attributes: Attributes | None) -> Encoded:
    if attributes is None:
        return Encoded(sparse.csr_matrix((len(ids), 0)), np.empty(0, int))
    (lines, features, amounts), groups = Encoding(attributes).features(attributes)
    places = ids.find_hashes(attributes.ids.hashes)[lines]
    known = places >= 0
    shape = len(ids), len(groups)
    return Encoded(sparse.csr_matrix((amounts[known], (places[known], features[known])), shape), groups)


def myfm(parts: Parts, features: Features, threads: int, factors: int, sweeps: int = SWEEPS) -> np.ndarray:
    """Bayesian SVD++ on both sides. It samples on one thread, whatever it is offered."""
    from myfm import MyFMRegressor, RelationBlock

    rows, columns, values = parts.training
    pairs = sparse.csr_matrix((np.ones(len(values)), (rows, columns)), parts.shape)
    blocks, grouping = [], [np.array([-1])]
    for pattern, own in zip((pairs, pairs.T.tocsr()), features, strict=True):
        weights = sparse.diags(np.maximum(pattern.getnnz(axis=1), 1) ** -0.5)
        blocks.append(sparse.hstack([sparse.eye(pattern.shape[0]), weights @ pattern, own.lines], "csr"))
        grouping.append(grouping[-1].max() + 1 + np.append(np.repeat([0, 1], pattern.shape), own.groups + 2))

    def related(entries: Entries) -> list[Any]:
        return [RelationBlock(entries[side].tolist(), block) for side, block in enumerate(blocks)]

    # Its progress bar cannot be turned off.
    with redirect_stderr(StringIO()):
        model = MyFMRegressor(rank=factors, random_seed=0).fit(
            None,
            values.astype(np.float64),
            related(parts.training),
            n_iter=sweeps,
            n_kept_samples=max(1, sweeps - BURN_IN),
            grouping=np.concatenate(grouping[1:]).tolist(),
            callback=lambda *_: (False, None),
        )
    return model.predict(None, related(parts.test), n_workers=threads)


def cmfrec(
    parts: Parts,
    features: Features,
    threads: int,
    factors: int,
    penalty: float,
    for_rows: float,
    for_columns: float,
    weight: float = 1,
) -> np.ndarray:
    """It factorises the attributes too, with this weight. Each side's biases have a penalty of their own."""
    from cmfrec import CMF

    rows, columns, values = parts.training
    users, items = (own.lines.toarray() if len(own.groups) else None for own in features)
    penalties = np.array([for_rows, for_columns] + [penalty] * 4, float)
    model = CMF(
        k=factors, lambda_=penalties, w_user=weight, w_item=weight, niter=15, nthreads=threads, verbose=False
    ).fit(sparse.coo_array((values, (rows, columns)), parts.shape), U=users, I=items)
    e, u, _ = parts.test
    biases = model.glob_mean_ + model.user_bias_[e] + model.item_bias_[u]
    return np.einsum("ij,ij->i", model.A_[e], model.B_[u]) + biases


def searches(attributes: bool) -> dict[str, tuple[Callable[..., np.ndarray], Grid]]:
    weights: Grid = {"weight": ((0.1, 0.3, 1, 3, 10, 30, 100), 3)} if attributes else {}
    penalties = (0.1, 0.3, 1, 2, 3, 5, 7, 10, 12, 15, 20, 25, 40, 70)
    return {
        "myFM": (myfm, {"factors": ((5, 10, 20, 40), 20)}),
        "cmfrec": (
            cmfrec,
            {
                "penalty": (penalties, 15),
                "for_rows": (penalties, 5),
                "for_columns": (penalties, 5),
                **weights,
                "factors": ((10, 20, 50, 100), 50),
            },
        ),
    }
