"""Reading the stored levels of repeatedly measured pairs."""

from collections.abc import Mapping

import numpy as np

from core.levels import SHARES, Levels, PairLevels
from core.storing.arrays import checked_array, damaged

NAMES = [
    *(f"levels/pairs/{name}" for name in PairLevels._fields),
    *(f"levels/{name}" for name in ("weights", "usual", "quantiles", "range")),
]


def read(arrays: Mapping[str, np.ndarray], prefix: str) -> Levels:
    keys = checked_array(arrays, f"{prefix}/{NAMES[0]}", np.uint64, (None,))
    kinds = 2 * [(np.float32, keys.shape)] + [
        (np.float64, own) for own in ((2,), (2, None), SHARES.shape, (2,))
    ]
    values, spreads, weights, usual, quantiles, ends = (
        checked_array(arrays, f"{prefix}/{name}", *kind) for name, kind in zip(NAMES[1:], kinds, strict=True)
    )
    if (keys[1:] < keys[:-1]).any() or spreads.min(initial=0) < 0 or weights.min() <= 0 or not usual.size:
        raise damaged("its pairs' levels cannot be right")
    return Levels(PairLevels(keys, values, spreads), weights, usual, quantiles, ends)
