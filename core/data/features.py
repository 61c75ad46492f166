"""Attributes as numbers to learn from. Stored versions have a weight for each, so this encoding is frozen.

A category is one feature for each level, and tags share theirs: 1/√n for each of n. A number is shared
between the two knots that it lies between, so that its effect may bend.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from core.attributes import Attributes, Field
from core.entries import Entries, concatenate

# A number's knots are at these quantiles.
KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# A level needs this many ids to be a feature, and a field has no more than its commonest so many.
FEWEST_IDS, MOST_LEVELS = 3, 2000


class Features(NamedTuple):
    """`entries` are (line, feature, amount). The features of one group are alike in how much they matter."""

    entries: Entries
    groups: np.ndarray


@dataclass(frozen=True, eq=False)
class _Encoded:
    field: Field
    first: int
    # A number's knots, or the hashes of the levels that are features; both ascend.
    keys: np.ndarray

    def entries(self, field: Field) -> Entries:
        lines = field.lines
        if self.field.kind == "number":
            place = np.interp(field.numbers[field.codes], self.keys, np.arange(len(self.keys)))
            lower = np.minimum(place.astype(np.int64), len(self.keys) - 2)
            lines, features = np.tile(lines, 2), np.append(lower, lower + 1)
            amounts = np.append(lower + 1 - place, place - lower)
        else:
            hashes = field.levels.hashes[field.codes]
            used = np.isin(hashes, self.keys)
            lines, features = lines[used], np.searchsorted(self.keys, hashes[used])
            amounts = 1 / np.sqrt(np.bincount(lines)[lines])
        used = amounts > 0
        return Entries(
            lines[used].astype(np.int32),
            (self.first + features[used]).astype(np.int32),
            amounts[used].astype(np.float32),
        )


class Encoding:
    def __init__(self, attributes: Attributes) -> None:
        self.encoded: list[_Encoded] = []
        groups: list[int] = []
        for number, field in enumerate(attributes.fields, 1):
            if len(keys := _keys(field)) > 1 or (len(keys) and field.kind != "number"):
                self.encoded.append(_Encoded(field, len(groups), keys))
                # Two features say little of their own spread, so yes-or-no fields are pooled.
                groups += [number if len(keys) > 2 else 0] * len(keys)
        self.groups = np.unique(np.array(groups, np.int64), return_inverse=True)[1]

    def features(self, attributes: Attributes) -> Features:
        """Of these attributes, or of others with some of the same fields."""
        given = {field.name: field for field in attributes.fields}
        parts = [one.entries(given[one.field.name]) for one in self.encoded if one.field.name in given]
        nothing = Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))
        return Features(concatenate([nothing, *parts]), self.groups)


def _keys(field: Field) -> np.ndarray:
    if field.kind == "label" or not len(field.codes):
        return np.empty(0)
    if field.kind == "number":
        if len(values := np.unique(field.numbers)) <= len(KNOTS):
            return values
        return np.unique(np.quantile(field.numbers[field.codes], KNOTS, method="nearest"))
    sizes = np.bincount(field.codes, minlength=len(field.levels))
    commonest = np.argsort(-sizes, kind="stable")[:MOST_LEVELS]
    return field.levels.hashes[np.sort(commonest[sizes[commonest] >= FEWEST_IDS])]
