"""A table's filler, as the manifest's `table` and arrays under `filler/`. Only `fill` needs it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from core.likelihood import LEVELS
from core.storing.arrays import checked_array, damaged
from core.table import Filler, Forests, Mixtures, TableField, columns_of

FIELD_ARRAYS = ("ranges", "decimals", "sharpness")
# Sums of products of larger numbers could overflow.
LARGEST = 1e60


def pack(filler: Filler) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {name: getattr(filler, name) for name in FIELD_ARRAYS}
    arrays |= vars(filler.mixtures) if filler.mixtures else {}
    arrays |= {f"forests/{name}": own for name, own in vars(filler.forests).items()} if filler.forests else {}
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
    forests = _forests(arrays, fields) if mixtures and "filler/forests/roots" in arrays else None
    return Filler(fields, ranges, decimals, sharpness, mixtures, dict(outline["report"]), values, forests)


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


def _forests(arrays: Mapping[str, np.ndarray], fields: tuple[TableField, ...]) -> Forests:
    """The kernel checks no bounds, so each walk must lead onwards, and stay within its tree and its line."""
    weights = _array(arrays, "forests/weights", len(fields))
    roots = checked_array(arrays, "filler/forests/roots", np.int32, (None,))
    owners = checked_array(arrays, "filler/forests/owners", np.int32, roots.shape)
    values = checked_array(arrays, "filler/forests/values", np.float32, (None,))
    columns = checked_array(arrays, "filler/forests/columns", np.int32, values.shape)
    children = checked_array(arrays, "filler/forests/children", np.int32, values.shape)
    sizes = np.diff(roots.astype(np.int64), append=len(values))
    if len(roots) and roots[0] == 0 and sizes.min() > 0 and 0 <= owners.min() <= owners.max() < len(fields):
        slots = np.array([len(field.columns) for field in fields])
        places, is_leaf = np.arange(len(values)) - roots.repeat(sizes), children == 0
        lead_on = is_leaf | ((places < children) & (children < sizes.repeat(sizes) - 1))
        ends = np.where(is_leaf, slots[owners].repeat(sizes), slots.sum())
        if (lead_on & (columns >= 0) & (columns < ends)).all():
            return Forests(weights, owners, roots, columns, children, values)
    raise damaged("its filler's trees cannot be right")
