"""The fields of a table, and which columns of its matrix each one has."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TableField:
    """A number, which is one column; or a category, which has a column of 0 and 1 for each of its levels."""

    name: str
    levels: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        return "category" if self.levels else "number"

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels] or [self.name]


def fields_of(columns: Iterable[str], categories: Collection[str] = ()) -> tuple[TableField, ...]:
    """From a matrix's column ids, in their order, and the names of the fields that are categories."""
    longest_first = sorted(categories, key=len, reverse=True)
    levels: dict[str, list[str]] = {}
    for column in columns:
        owner = next((name for name in longest_first if column.startswith(f"{name}=")), None)
        if owner is not None:
            levels.setdefault(owner, []).append(column[len(owner) + 1 :])
        elif column not in categories:
            levels[column] = []
    return tuple(TableField(name, tuple(own)) for name, own in levels.items())


def columns_of(fields: Sequence[TableField]) -> list[str]:
    return [column for field in fields for column in field.columns]


def spans_of(fields: Sequence[TableField]) -> list[slice]:
    """Each field's place among `columns_of` them."""
    ends = np.cumsum([len(field.levels) or 1 for field in fields]).tolist()
    return list(map(slice, [0, *ends[:-1]], ends))
