"""The part `centres`: what a learned prior says of ids that a version never saw."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from core.model import COUNT_FEATURES, LearnedPrior, Model, Side
from core.storing.arrays import SIDES, checked_array, damaged

ARRAYS = ("counted", "pattern", "stranger")
NAMES = [f"{side}/centres/{name}" for side in SIDES for name in ARRAYS]


def read(arrays: Mapping[str, np.ndarray], prefix: str, model: Model) -> Model:
    def with_centres(name: str, own: Side, other: Side) -> Side:
        if own.counts.max(initial=0) <= 0:
            raise damaged(f"its {name} have centres but no entries")
        width = own.prior.shape[1]
        shapes = (COUNT_FEATURES, width), (len(other.ids), width), (1,)
        parts = (
            checked_array(arrays, f"{prefix}/{name}/centres/{array}", np.float32, shape)
            for array, shape in zip(ARRAYS, shapes, strict=True)
        )
        return replace(own, learned_prior=LearnedPrior(*parts))

    rows, columns = model.rows, model.columns
    return replace(
        model, rows=with_centres("rows", rows, columns), columns=with_centres("columns", columns, rows)
    )
