"""Which entries train, which validate and which test.

A pair's part is a hash of the split's seed and its two ids, so it survives reordering and appending.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from core.attributes import BothSides
from core.data.hashing import MASK
from core.entries import Entries, Source
from core.errors import EngineError
from core.recipe import Split


@dataclass(frozen=True)
class Data:
    """A matrix, and the user's own validation and test matrices, if any."""

    source: Source
    validation: Source | None = None
    test: Source | None = None
    # The entries say how often a pair occurred, and there are no values to predict.
    interactions: bool = False
    attributes: BothSides = (None, None)


def hash_limits(split: Split) -> np.ndarray:
    """A hash above the first is for validation; one above the second is for the test."""
    if split.validation + split.test >= 1:
        raise EngineError("invalid_split", "The validation and test fractions must add up to less than 1.")
    shares = (split.validation + split.test, split.test)
    return np.array([MASK - int(share * 2.0**64) for share in shares], np.uint64)


def aligned_reader(given: Source, source: Source) -> Callable[[int, int], Entries]:
    """Reads blocks of `given` with the positions of `source`; an id that it lacks is one past its last."""
    places = []
    for own, theirs in ((source.rows, given.rows), (source.columns, given.columns)):
        found = own.find_hashes(theirs.hashes)
        places.append(np.where(found < 0, len(own), found).astype(np.int32))

    def read(row_stripe: int, column_stripe: int) -> Entries:
        block = given.block(row_stripe, column_stripe)
        return Entries(places[0][block.rows], places[1][block.columns], block.values)

    return read
