"""Laying new attributes over old ones. A file's cells win; its missing ids and fields change nothing."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from app.matrices.attributes.fields import Column
from app.matrices.attributes.kinds import text_kind
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.tables.text_table import LIST_MARK, MOST_FIELDS
from core.attributes import Attributes, Field


def settled_columns(old: Attributes, declared: Collection[str]) -> dict[str, Column]:
    """How to read more of each field, since a few new lines say less of its kind than the old ones did."""
    columns = {}
    for field in old.fields:
        if len(field.codes) or field.name in declared:
            is_settled = field.kind in ("number", "tags") or field.name in declared
            # Where tags hold commas, commas do not divide them.
            mark = LIST_MARK if np.isin(field.levels.text, list(b",;")).any() else None
            columns[field.name] = Column(
                field.name, [], field.kind if is_settled else None, mark, is_text=True
            )
    return columns


def with_access(new: Attributes, old: Attributes | None, public: bool | None) -> Attributes:
    """A stored field stays as public as it was by default, and a few lines never publish all the others."""
    stored = {field.name: field for field in old.fields} if old else {}
    fields = []
    for field in new.fields:
        before = stored.get(field.name)
        if public and before and len(before.codes) and not before.public:
            detail = f"The field {shown(field.name)} is private, and adding to it cannot make it public."
            raise Refusal("private_attribute", f"{detail} Replace the attributes with PUT and `public=true`.")
        fields.append(replace(field, public=bool(before and before.public) if public is None else public))
    return replace(new, fields=tuple(fields))


def merged(old: Attributes, new: Attributes, declared: Collection[str]) -> Attributes:
    _check_fit(old, new)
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


def _check_fit(old: Attributes, new: Attributes) -> None:
    kinds = {field.name: field.kind for field in old.fields if len(field.codes)}
    for field in new.fields:
        kind = kinds.get(field.name, field.kind)
        if kind != field.kind and (field.kind == "number" or kind == "tags"):
            detail = f"The field {shown(field.name)} is stored as {kind}, and cannot become {field.kind}."
            raise Refusal("kind_mismatch", f"{detail} Replace the attributes with PUT.")
    if (count := len({field.name for field in (*old.fields, *new.fields)})) > MOST_FIELDS:
        raise Refusal("too_many_fields", f"That would make {count} fields, and there may be {MOST_FIELDS}.")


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
    return replace(
        lower, levels=levels, numbers=numbers, starts=starts, codes=np.concatenate(codes).astype(np.int32)
    )
