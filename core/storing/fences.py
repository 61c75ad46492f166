"""A version's fences. They are no part, since a reader that ignores them makes the same predictions."""

from collections.abc import Mapping

import numpy as np

from core.model import Model
from core.outliers import Fences
from core.storing.arrays import checked_array

NAMES = ["fences/columns", "fences/limits"]


def pack(fences: Fences) -> dict[str, np.ndarray]:
    return dict(zip(NAMES, (fences.columns, fences.limits), strict=True))


def read(arrays: Mapping[str, np.ndarray], model: Model) -> Fences:
    if NAMES[0] not in arrays:
        return Fences.around(model.likelihood, model.columns.ids, model.columns.counts)
    columns = checked_array(arrays, NAMES[0], np.uint64, (None,))
    return Fences(columns, checked_array(arrays, NAMES[1], np.float32, (2, len(columns) + 1)))
