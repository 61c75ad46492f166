"""Which entries train, which validate and which test.

A pair's part is a hash of the split's seed and its two ids, so it survives reordering and appending.
A time split puts the entries in order of time, and of that hash where times are equal, and cuts them twice.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from core.attributes import BothSides
from core.data.hashing import MASK
from core.entries import Entries, Source
from core.errors import EngineError
from core.outliers import NO_FENCES, Fences, find_fences, inliers
from core.recipe import Split, TrainRecipe
from core.table import TableField


class Cut(NamedTuple):
    """An entry is past it with a later time, or with this time and a higher hash."""

    time: int
    pair: int


class Cuts(NamedTuple):
    """The last entry before each part."""

    validation: Cut
    test: Cut

    @staticmethod
    def of(stored: Mapping[str, list]) -> "Cuts":
        places = (stored[part] for part in Cuts._fields)
        return Cuts(*(Cut(int(np.int64(time)), int(np.uint64(int(pair, 16)))) for time, pair in places))

    def stored(self) -> dict[str, list]:
        """A hash is text, since not every reader of JSON keeps 64 bits."""
        return {part: [cut.time, f"{cut.pair:x}"] for part, cut in self._asdict().items()}


@dataclass(frozen=True, eq=False)
class Timeline:
    """The matrix that a time split has cut up."""

    whole: Source
    before_test: Source
    # All the validation entries. The data's own are only those that can steer, whose ids are known.
    validation: Source | None
    cuts: Cuts
    # As `Version.kept`.
    kept: np.ndarray


@dataclass(frozen=True)
class Data:
    """A matrix, and the user's own validation and test matrices, if any."""

    source: Source
    validation: Source | None = None
    test: Source | None = None
    # The entries say how often a pair occurred, and there are no values to predict.
    interactions: bool = False
    attributes: BothSides = (None, None)
    # If the matrix is a table: its fields. Its versions can then fill in whole lines.
    table: tuple[TableField, ...] | None = None
    # The engine's own. With it, `source` is the training period alone, and has no id that came later.
    timeline: Timeline | None = None
    # Also the engine's own, set by `without_outliers`: the limits of the values, and what lay beyond them.
    fences: Fences = NO_FENCES
    left_out: Mapping[str, Any] = field(default_factory=lambda: {"count": 0, "entries": []})

    @property
    def entry_count(self) -> int:
        """Of the whole matrix, whatever periods it has been cut into."""
        return (self.timeline.whole if self.timeline else self.source).entry_count


def without_outliers(data: Data, recipe: TrainRecipe, fences: Fences | None = None) -> Data:
    """The data as if its outliers had never been uploaded. `fences` are those of a version made from it."""
    if data.interactions or recipe.outliers == "keep":
        return data
    fences = fences or find_fences(data.source, recipe.scale == "column")
    source, outliers = inliers(data.source, fences)
    held_out: dict[str, Any] = {}
    for part in ("validation", "test"):
        if (given := getattr(data, part)) is not None:
            rest, more = inliers(given, fences)
            held_out[part] = rest if rest.entry_count else None
            outliers = {name: outliers[name] + more[name] for name in outliers}
    return replace(data, source=source, fences=fences, left_out=outliers, **held_out)


def hash_limits(split: Split) -> np.ndarray:
    """A hash above the first is for validation; one above the second is for the test."""
    if split.validation + split.test >= 1:
        raise EngineError("invalid_split", "The validation and test fractions must add up to less than 1.")
    # The parts of a time split are matrices of their own by now.
    shares = (split.validation + split.test, split.test) if split.by == "hash" else (0, 0)
    return np.array([MASK - int(share * 2.0**64) for share in shares], np.uint64)


def aligned_reader(given: Source, source: Source) -> Callable[[int, int], Entries]:
    """Reads blocks of `given` with the positions of `source`; an id that it lacks is one past its last."""
    places = []
    for own, theirs in ((source.rows, given.rows), (source.columns, given.columns)):
        found = own.find_hashes(theirs.hashes)
        places.append(np.where(found < 0, len(own), found).astype(np.int32))

    def read(row_shard: int, column_shard: int) -> Entries:
        block = given.block(row_shard, column_shard)
        return Entries(places[0][block.rows], places[1][block.columns], block.values)

    return read
