"""Which ids of a side have certain attributes."""

from collections.abc import Mapping, Sequence

import numpy as np

from core.attributes import Field
from core.model import Side

COMPARISONS = {"gte": np.greater_equal, "gt": np.greater, "lte": np.less_equal, "lt": np.less}


def levels_named(field: Field, texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each level is one of the texts, and whether each text is a level."""
    found, levels = field.levels.lookup(texts), np.zeros(len(field.levels), bool)
    levels[found[found >= 0]] = True
    return levels, found >= 0


def levels_equal(field: Field, numbers: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    return np.isin(field.numbers, numbers), np.isin(numbers, field.numbers)


def levels_within(field: Field, bounds: Mapping[str, float]) -> np.ndarray:
    return np.logical_and.reduce([COMPARISONS[name](field.numbers, bound) for name, bound in bounds.items()])


def owners(side: Side, field: Field) -> np.ndarray:
    """The position that each of the field's codes belongs to."""
    assert side.attributes is not None
    return side.ids.find_hashes(side.attributes.ids.hashes).astype(np.int32)[field.lines]


def having(side: Side, field: Field, positions: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether each id has any of the chosen levels. `positions` are the field's `owners`."""
    # The last is for position -1: a matrix's attributes may be of ids that a version lacks.
    found = np.zeros(len(side.ids) + 1, bool)
    found[positions.compress(levels.take(field.codes))] = True
    return found[:-1]
