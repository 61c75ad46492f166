"""Laying new attributes over old ones. A file's cells win; its missing ids and fields change nothing."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from app.matrices.attributes.kinds import text_kind
from core.attributes import Attributes, Field


def merged(old: Attributes, new: Attributes, declared: Collection[str]) -> Attributes:
    ids = old.ids.union(new.ids)
    old_lines, new_lines = old.ids.find_hashes(ids.hashes), new.ids.find_hashes(ids.hashes)
    fields = {field.name: field.take(old_lines) for field in old.fields}
    for field in new.fields:
        if field.name in fields:
            lines = np.where(new_lines < 0, np.arange(len(ids)), len(ids) + new_lines)
            both = _stacked(fields[field.name], field).take(lines)
        else:
            both = field.take(new_lines)
        if both.kind in ("category", "label") and field.name not in declared:
            both = replace(both, kind=text_kind(both.name, len(both.levels), len(both.codes)))
        fields[field.name] = both
    return Attributes(ids, tuple(fields.values()))


def _stacked(upper: Field, lower: Field) -> Field:
    """The lines of one and then the other, as the lower's kind, which must suit the upper's cells."""
    levels = upper.levels.union(lower.levels)
    numbers = np.zeros(len(levels) * (lower.kind == "number"))
    codes = []
    for field in (upper, lower):
        places = levels.find_hashes(field.levels.hashes)
        codes.append(places[field.codes])
        if field.kind == lower.kind == "number":
            numbers[places] = field.numbers
    starts = np.append(upper.starts, upper.starts[-1] + lower.starts[1:])
    return Field(lower.name, lower.kind, levels, numbers, starts, np.concatenate(codes).astype(np.int32))
