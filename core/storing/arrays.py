"""Reading arrays that may come from a damaged or foreign file."""

from collections.abc import Mapping

import numpy as np

from core.errors import EngineError
from core.ids import Ids, hash_ids

SIDES = ("rows", "columns")
ID_ARRAYS = ("hashes", "text", "offsets")


def checked_array(
    arrays: Mapping[str, np.ndarray], name: str, dtype: type, shape: tuple[int | None, ...]
) -> np.ndarray:
    if name not in arrays:
        raise damaged(f"it has no array {name!r}")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    if array.dtype != dtype or not fits:
        raise damaged(f"its array {name!r} has the wrong type or shape")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise damaged(f"its array {name!r} holds a value that is not finite")
    return array


def damaged(cause: str) -> EngineError:
    return EngineError("damaged_version", f"This is not a whole a2bas version: {cause}.")


def read_ids(arrays: Mapping[str, np.ndarray], side: str) -> Ids:
    hashes = checked_array(arrays, f"{side}/ids/hashes", np.uint64, (None,))
    text = checked_array(arrays, f"{side}/ids/text", np.uint8, (None,))
    return Ids(hashes, text, checked_array(arrays, f"{side}/ids/offsets", np.int64, (len(hashes) + 1,)))


def checked_ids(ids: Ids, side: str) -> Ids:
    if not len(ids) or ids.offsets[0] or ids.offsets[-1] != len(ids.text) or np.diff(ids.offsets).min() < 0:
        raise damaged(f"the ids of its {side} are cut wrongly")
    if (ids.hashes[1:] <= ids.hashes[:-1]).any() or not np.array_equal(hash_ids(ids.texts()), ids.hashes):
        raise damaged(f"the ids of its {side} do not match their hashes")
    return ids
