"""The fields of a table, which columns of its matrix each one has, and what a version keeps to fill them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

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
    """Recover a table's fields from its matrix's column ids, in order, and the names of its categories."""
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
    return [column for own in fields for column in own.columns]


def spans_of(fields: Sequence[TableField]) -> list[slice]:
    """The slice of `columns_of(fields)` that each field takes."""
    ends = np.cumsum([len(own.levels) or 1 for own in fields]).tolist()
    return list(map(slice, [0, *ends[:-1]], ends))


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Several mixtures of Gaussians over the standardised columns, and how they are blended."""

    # For each column: standardised = (value − centres) / spreads.
    centres: np.ndarray
    spreads: np.ndarray
    # For each Gaussian: the number of its mixture, its share of that, its mean and its inverse covariance.
    owners: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    # A line for each mixture, with its weight in each column.
    weights: np.ndarray
    # A line for each field: the quantiles of |error| / deviation, at the calibration's levels.
    quantiles: np.ndarray


@dataclass(frozen=True, eq=False)
class Forests:
    """Trees that estimate a field from the others, once the mixtures have filled and standardised those."""

    # For each field, the weight of its trees against the mixtures.
    weights: np.ndarray
    # For each tree: its field, and its first node.
    owners: np.ndarray
    roots: np.ndarray
    # For each node, as `core.filling.trees` describes.
    columns: np.ndarray
    children: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Filler:
    """What a version of a table stores in order to fill its blanks."""

    fields: tuple[TableField, ...]
    # Each has an element for each field. A number has its lowest and highest value, and its decimal places,
    # or −1 if they vary. A category's estimates x become probabilities in proportion to exp(sharpness · x).
    ranges: np.ndarray
    decimals: np.ndarray
    sharpness: np.ndarray
    # This is None if the version's factors fill better than the mixtures did.
    mixtures: Mixtures | None
    # The `method`, and each of the `fields` with its errors beside those of its mean or commonest level.
    report: dict[str, Any]
    # By name, all the values of each number that takes only a few, such as 4, 6 and 8. A fill is one of them.
    values: Mapping[str, Sequence[float]] = field(default_factory=dict)
    # These go with the mixtures, where they filled hidden cells better than those alone.
    forests: Forests | None = None
