"""Splitting a matrix into training, validation and test entries. Every job starts with `split`.

In a hash split, a pair's part is a hash of the seed and its two ids, so it survives reordering and appending.
A time split orders the entries by time, and by that hash where times are equal, and cuts them twice. Each
period is then a matrix of its own, so an id that first appears later is unknown to the model.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from core.attributes import BothSides
from core.data.hashing import MASK, mix, stream_key
from core.entries import Entries, Source, contains, take, time_range
from core.errors import EngineError, NeedsTimes
from core.ids import Ids
from core.kernels.arguments import TEST, TRAINING, VALIDATION
from core.outliers import NO_FENCES, Fences, find_fences, inliers
from core.recipe import Split, TrainRecipe
from core.subset import BLOCKS, Subset, timed_block
from core.table import TableField

# With fewer validation entries than this, their errors are too noisy to base choices on.
MIN_VALIDATION = 20
# A time split sorts at most this many entries. In a larger matrix, it finds its cuts in an even sample.
SAMPLE = 1_000_000
NO_HASHES = np.empty(0, np.uint64)


class Cut(NamedTuple):
    """A place in a time split. An entry is past it with a later time, or with this time and a higher hash."""

    time: int
    pair: int


class Cuts(NamedTuple):
    """The last entry before the validation period, and the last before the test period."""

    validation: Cut
    test: Cut

    @staticmethod
    def of(stored: Mapping[str, list]) -> "Cuts":
        places = (stored[part] for part in Cuts._fields)
        return Cuts(*(Cut(int(np.int64(time)), int(np.uint64(int(pair, 16)))) for time, pair in places))

    def stored(self) -> dict[str, list]:
        """Return the cuts as JSON. A hash is text, since not every reader of JSON keeps 64 bits."""
        return {part: [cut.time, f"{cut.pair:x}"] for part, cut in self._asdict().items()}


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods of a time split that `Data` itself does not hold."""

    whole: Source
    before_test: Source
    # The whole validation period. `Data.validation` has only its entries whose ids were seen in training.
    validation: Source | None
    cuts: Cuts


@dataclass(frozen=True)
class Data:
    """A matrix, and the user's own validation and test matrices, if any."""

    source: Source
    validation: Source | None = None
    test: Source | None = None
    # The entries say how often a pair occurred, and there are no values to predict.
    interactions: bool = False
    attributes: BothSides = (None, None)
    # The fields of the table, if the matrix is one. Its versions can then fill in whole lines.
    table: tuple[TableField, ...] | None = None
    # How the matrix's file was read, which its versions keep so that a fill is read alike.
    reading: Mapping[str, Any] = field(default_factory=dict)

    # `split` sets the remaining fields. With a timeline, `source` is the training period alone.
    timeline: Timeline | None = None
    # The limits beyond which a value is an outlier, and a report of the entries that lay beyond them.
    fences: Fences = NO_FENCES
    left_out: Mapping[str, Any] = field(default_factory=lambda: {"count": 0, "entries": []})
    # The sorted hashes of pairs that must train, because the version that the job starts from trained on
    # them.
    forced: np.ndarray = field(default_factory=lambda: NO_HASHES, compare=False)

    @property
    def entry_count(self) -> int:
        """The number of entries in the whole matrix, whatever periods it has been cut into."""
        return self.whole().source.entry_count

    @property
    def ids(self) -> tuple[Ids, Ids]:
        return self.source.rows, self.source.columns

    def before_test(self) -> "Data":
        """Return a time split's data with the validation period added to training."""
        assert self.timeline is not None
        return replace(
            self, source=self.timeline.before_test, validation=None, timeline=None, forced=NO_HASHES
        )

    def whole(self) -> "Data":
        """Return the data with all periods of a time split joined again."""
        if self.timeline is None:
            return self
        return replace(self.before_test(), source=self.timeline.whole, test=None)


@dataclass(frozen=True, eq=False)
class Splitter:
    """Tells which part each entry of a matrix is in, for a split of either kind."""

    source: Source
    split: Split
    # None for a hash split.
    cuts: Cuts | None
    forced: np.ndarray

    def pairs(self, entries: Entries) -> np.ndarray:
        return pair_hashes(self.source, self.split.seed, entries)

    def read(self, i: int, j: int) -> tuple[Entries, np.ndarray]:
        """Read a block, and the part of each of its entries."""
        if self.cuts is None:
            block = self.source.block(i, j)
            parts = (self.pairs(block) > hash_limits(self.split)[:, None]).sum(axis=0, dtype=np.uint8)
        else:
            block, times = timed_block(self.source, i, j)
            parts = np.zeros(len(block.values), np.uint8)
            for cut in self.cuts:
                parts += times > cut.time
                if (tied := times == cut.time).any():
                    parts[tied] += self.pairs(take(block, tied)) > np.uint64(cut.pair)
        if len(self.forced):
            held = np.flatnonzero(parts)
            parts[held[contains(self.forced, self.pairs(take(block, held)))]] = TRAINING
        return block, parts

    def trained_pairs(self, i: int, j: int) -> np.ndarray:
        """Return the sorted hashes of a block's training pairs."""
        block, parts = self.read(i, j)
        return np.sort(self.pairs(take(block, parts == TRAINING)))

    def between(self, first: int, last: int, i: int, j: int) -> tuple[Entries, np.ndarray]:
        """Read a block, and mark the entries that are in the parts from `first` to `last`."""
        block, parts = self.read(i, j)
        return block, (parts >= first) & (parts <= last)


def split(
    data: Data,
    recipe: TrainRecipe,
    check: Callable[[], None] = lambda: None,
    fences: Fences | None = None,
    cuts: Cuts | None = None,
    forced: np.ndarray = NO_HASHES,
) -> Data:
    """Leave out the outliers and, for a time split, cut the matrix into its periods.

    A hash split stays one matrix, which the executor divides as it loads it. To repeat the split of an
    earlier version, pass its `fences`, `cuts` and `forced` pairs. `check` may raise to cancel the work.
    """
    data = replace(without_outliers(data, recipe, fences), forced=forced)
    if recipe.split.by != "time":
        return data
    cuts = cuts or _find_cuts(data.source, recipe.split, check)
    return _in_periods(data, Splitter(data.source, recipe.split, cuts, forced), check)


def default_split(interactions: bool, has_times: bool, has_own_parts: bool) -> Literal["hash", "time"]:
    """Lists for a log are about what comes next, so they are judged on its end, unless parts are given."""
    return "time" if interactions and has_times and not has_own_parts else "hash"


def resolved_split(split: Split, data: Data) -> Split:
    if split.by != "auto":
        return split
    has_times = data.interactions and time_range(data.source) is not None
    return replace(split, by=default_split(data.interactions, has_times, bool(data.validation or data.test)))


def without_outliers(data: Data, recipe: TrainRecipe, fences: Fences | None = None) -> Data:
    """Return the data as if its outliers had never been uploaded. Given `fences` are reused."""
    if data.interactions or recipe.outliers == "keep":
        return data
    fences = fences or find_fences(data.source, recipe.scale)
    source, outliers = inliers(data.source, fences)
    held_out: dict[str, Any] = {}
    for part in ("validation", "test"):
        if (given := getattr(data, part)) is not None:
            rest, more = inliers(given, fences)
            held_out[part] = rest if rest.entry_count else None
            outliers = {name: outliers[name] + more[name] for name in outliers}
    return replace(data, source=source, fences=fences, left_out=outliers, **held_out)


def hash_limits(split: Split) -> np.ndarray:
    """Return two limits: a pair hash above the first is for validation, and above the second, the test."""
    if split.validation + split.test >= 1:
        raise EngineError("invalid_split", "The validation and test fractions must add up to less than 1.")
    # The parts of a time split are matrices of their own by now.
    shares = (split.validation + split.test, split.test) if split.by != "time" else (0, 0)
    return np.array([MASK - int(share * 2.0**64) for share in shares], np.uint64)


def pair_hashes(source: Source, seed: int, entries: Entries) -> np.ndarray:
    keys = mix(source.rows.hashes[entries.rows] ^ stream_key(seed))
    return mix(keys + source.columns.hashes[entries.columns])


def _find_cuts(source: Source, split: Split, check: Callable[[], None]) -> Cuts:
    hash_limits(split)
    if (span := time_range(source)) is None:
        raise NeedsTimes
    times, pairs = _sample(source, split.seed, check)
    share = split.validation + split.test
    held = min(round(share * len(times)), max(len(times) - 1, 0))

    def before_last(count: int) -> Cut:
        return Cut(int(times[-1 - count]), int(pairs[-1 - count])) if count else Cut(span[1], MASK)

    return Cuts(before_last(held), before_last(held and round(held * split.test / share)))


def _sample(source: Source, seed: int, check: Callable[[], None]) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and pair hashes of a sample of entries, in the split's order."""
    some, found = slice(None, None, -(-source.entry_count // SAMPLE)), []
    for place in BLOCKS:
        check()
        block, own = timed_block(source, *place)
        found.append((own[some].copy(), pair_hashes(source, seed, take(block, some))))
    times, pairs = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((pairs, times))
    return times[order], pairs[order]


def _in_periods(data: Data, splitter: Splitter, check: Callable[[], None]) -> Data:
    assert splitter.cuts is not None
    source, sizes = data.source, np.zeros(TEST + 1, np.int64)
    used = [np.zeros((TEST + 1, len(ids)), bool) for ids in (source.rows, source.columns)]
    for place in BLOCKS:
        check()
        block, parts = splitter.read(*place)
        sizes += np.bincount(parts, minlength=len(sizes))
        used[0][parts, block.rows] = used[1][parts, block.columns] = True

    def period(first: int, last: int) -> Subset:
        span, select = slice(first, last + 1), partial(splitter.between, first, last)
        return Subset(source, select, [own[span].max(axis=0) for own in used], int(sizes[span].sum()))

    validation, test = (period(part, part) if sizes[part] else None for part in (VALIDATION, TEST))
    # Biases alone predict new ids best, so their entries would stop training before any factors are learned.
    known = validation and validation.among([own[TRAINING] for own in used])
    return replace(
        data,
        source=period(TRAINING, TRAINING),
        validation=data.validation
        or (known if known and known.entry_count >= MIN_VALIDATION else validation),
        test=data.test or test,
        timeline=Timeline(source, period(TRAINING, VALIDATION), data.validation or validation, splitter.cuts),
    )
