"""A table's filler, as the manifest's `table` and arrays under `filler/`. Only `fill` needs it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from core.likelihood import LEVELS
from core.storing.arrays import checked_array, damaged
from core.table import Filler, Mixtures, TableField, columns_of

FIELD_ARRAYS = ("ranges", "decimals", "sharpness")
# Sums of products of larger numbers could overflow.
LARGEST = 1e60


def pack(filler: Filler) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {name: getattr(filler, name) for name in FIELD_ARRAYS}
    arrays |= vars(filler.mixtures) if filler.mixtures else {}
    outline = {
        "fields": list(map(asdict, filler.fields)),
        "report": filler.report,
        "values": dict(filler.values),
    }
    return outline, {f"filler/{name}": array for name, array in arrays.items()}


def read(outline: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Filler:
    fields = tuple(TableField(str(own["name"]), tuple(map(str, own["levels"]))) for own in outline["fields"])
    ranges, sharpness = _array(arrays, "ranges", len(fields), 2), _array(arrays, "sharpness", len(fields))
    decimals = checked_array(arrays, "filler/decimals", np.int32, (len(fields),))
    if not fields or (np.diff(ranges) < 0).any() or (sharpness < 0).any() or (np.abs(decimals) > 9).any():
        raise damaged("the fields of its table cannot be right")
    mixtures = _mixtures(arrays, fields) if outline["report"]["method"] == "mixture" else None
    values = {str(name): sorted(map(float, own)) for name, own in outline.get("values", {}).items()}
    if not all(abs(value) < LARGEST for own in values.values() for value in own):
        raise damaged("its filler's values are too large")
    return Filler(fields, ranges, decimals, sharpness, mixtures, dict(outline["report"]), values)


def _array(arrays: Mapping[str, np.ndarray], name: str, *shape: int | None) -> np.ndarray:
    array = checked_array(arrays, f"filler/{name}", np.float64, shape)
    if np.abs(array).max(initial=0) > LARGEST:
        raise damaged(f"its filler's {name} are too large")
    return array


def _mixtures(arrays: Mapping[str, np.ndarray], fields: tuple[TableField, ...]) -> Mixtures:
    owners, width = checked_array(arrays, "filler/owners", np.int32, (None,)), len(columns_of(fields))
    own = Mixtures(
        centres=_array(arrays, "centres", width),
        spreads=_array(arrays, "spreads", width),
        owners=owners,
        shares=_array(arrays, "shares", len(owners)),
        means=_array(arrays, "means", len(owners), width),
        precisions=_array(arrays, "precisions", len(owners), width, width),
        weights=_array(arrays, "weights", None, width),
        quantiles=_array(arrays, "quantiles", len(fields), len(LEVELS)),
    )
    positive = own.spreads, own.shares, np.linalg.eigvalsh(own.precisions)
    if not np.array_equal(np.unique(owners), range(len(own.weights))) or min(map(np.min, positive)) <= 0:
        raise damaged("its filler's mixtures cannot be right")
    return own
