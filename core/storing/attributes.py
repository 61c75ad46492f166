"""Attributes as named arrays, for a version and for a matrix alike."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from core.attributes import Attributes, BothSides, Field, Kind
from core.ids import Ids
from core.storing.arrays import ID_ARRAYS, SIDES, checked_array, checked_ids, damaged, read_ids

# Each field's `name` and `kind`, and `public` where that is true, as JSON.
Outline = Sequence[Mapping[str, Any]]
FIELD_ARRAYS = ("numbers", "starts", "codes")


def outline_of(attributes: Attributes) -> Outline:
    return list(map(field_outline, attributes.fields))


def field_outline(field: Field) -> dict[str, Any]:
    return {"name": field.name, "kind": field.kind} | ({"public": True} if field.public else {})


def names(prefix: str, outline: Outline) -> list[str]:
    """The arrays that `read` needs."""
    ids = [f"ids/{name}" for name in ID_ARRAYS]
    fields = [f"{k}/{name}" for k in range(len(outline)) for name in (*ids, *FIELD_ARRAYS)]
    return [f"{prefix}/{name}" for name in (*ids, *fields)]


def arrays_of(prefix: str, attributes: Attributes) -> dict[str, np.ndarray]:
    arrays = [getattr(attributes.ids, name) for name in ID_ARRAYS]
    for field in attributes.fields:
        arrays += [getattr(field.levels, name) for name in ID_ARRAYS]
        arrays += [getattr(field, name) for name in FIELD_ARRAYS]
    return dict(zip(names(prefix, outline_of(attributes)), arrays, strict=True))


def read(arrays: Mapping[str, np.ndarray], prefix: str, outline: Outline) -> Attributes:
    ids, fields = read_ids(arrays, prefix), []
    for k, given in enumerate(outline):
        levels, kind = read_ids(arrays, f"{prefix}/{k}"), given["kind"]
        numbers = checked_array(
            arrays, f"{prefix}/{k}/numbers", np.float64, (len(levels) * (kind == "number"),)
        )
        starts = checked_array(arrays, f"{prefix}/{k}/starts", np.int64, (len(ids) + 1,))
        codes = checked_array(arrays, f"{prefix}/{k}/codes", np.int32, (int(starts[-1]),))
        if (
            kind not in get_args(Kind)
            or starts[0]
            or (np.diff(starts) < 0).any()
            or ((codes < 0) | (codes >= len(levels))).any()
        ):
            raise damaged(f"its attribute {str(given['name'])[:40]!r} does not fit its ids")
        public = given.get("public") is True
        fields.append(Field(str(given["name"]), kind, levels, numbers, starts, codes, public))
    return Attributes(ids, tuple(fields))


def check(attributes: Attributes, ids: Ids, side: str) -> None:
    """Make the checks that `read` skips because they read every text. `ids` are the version's."""
    if len({field.name for field in attributes.fields}) < len(attributes.fields):
        raise damaged(f"two attributes of its {side} have one name")
    texts = {f"attributes of {side}": attributes.ids}
    for field in attributes.fields:
        texts[f"attribute {field.name[:40]!r}"] = field.levels
        if field.kind != "tags" and (np.diff(field.starts) > 1).any():
            raise damaged(f"its attribute {field.name[:40]!r} has several values for one id")
    for name, own in texts.items():
        try:
            if len(own):
                checked_ids(own, name)
        except UnicodeDecodeError:
            raise damaged(f"a text of its {name} is not UTF-8") from None
    if (ids.find_hashes(attributes.ids.hashes) < 0).any():
        raise damaged(f"it has attributes for {side} that it lacks")


def pack_both(both: BothSides) -> tuple[dict[str, Outline], dict[str, np.ndarray]]:
    """The outline of each side that has attributes, and their arrays."""
    given = {side: own for side, own in zip(SIDES, both, strict=True) if own}
    arrays = [arrays_of(f"{side}/attributes", own) for side, own in given.items()]
    outlines = {side: outline_of(own) for side, own in given.items()}
    return outlines, {name: array for own in arrays for name, array in own.items()}


def names_of_both(outlines: Mapping[str, Outline]) -> list[str]:
    return [name for side, outline in outlines.items() for name in names(f"{side}/attributes", outline)]


def read_both(arrays: Mapping[str, np.ndarray], outlines: Mapping[str, Outline]) -> BothSides:
    rows, columns = (
        read(arrays, f"{side}/attributes", outlines[side]) if side in outlines else None for side in SIDES
    )
    return rows, columns
