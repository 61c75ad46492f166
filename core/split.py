"""Splitting a matrix into training, validation and test entries. Every job starts with `split`.

In a hash split, a pair's part is a hash of the seed and its two ids, so it survives reordering and appending.
An id that would have no training entry keeps its lowest-hash one in training. Such a *forced* pair stays
there for every version that is refined or updated from this one.

A time split orders the observations by time, and by that hash where times are equal, and cuts them twice.
Each period is then a matrix of its own, so an id that first appears later is unknown to the model, and a pair
that occurs again is in more than one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from core.attributes import BothSides
from core.changes import Changes
from core.data.hashing import MASK, mix, stream_key
from core.entries import Entries, Source, contains, is_symmetric, take, time_range
from core.errors import EngineError, NeedsTimes
from core.ids import Ids
from core.kernels.arguments import TEST, TRAINING, VALIDATION
from core.measurements import Measurements, are_measurements
from core.observations import action_counts, combine, duplicates_rule, observation_count, observations, runs
from core.outliers import NO_FENCES, Fences, find_fences, inliers
from core.recipe import Split, TrainRecipe
from core.subset import BLOCKS, Subset
from core.table import TableField

# With fewer validation entries than this, their errors are too noisy to base choices on.
MIN_VALIDATION = 20
# A time split sorts at most this many observations. In a larger matrix, it finds its cuts in an even sample.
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

    splitter: "Splitter"
    before_test: Source
    # The whole validation period. `Data.validation` has only its entries whose ids were seen in training.
    validation: Source | None

    @property
    def whole(self) -> Source:
        return self.splitter.source

    @property
    def cuts(self) -> Cuts:
        assert self.splitter.cuts is not None
        return self.splitter.cuts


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
    # Which of `validation` and `test` are its later periods. Unlike a user's, they withhold no training pair.
    periods: tuple[str, ...] = ()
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
    # Whether a pair and its mirror have one hash, and so one part.
    symmetric: bool

    @staticmethod
    def of(data: Data, split: Split, cuts: Cuts | None = None) -> "Splitter":
        return Splitter(data.source, split, cuts, data.forced, is_symmetric(data.source))

    def pairs(self, entries: Entries | Changes) -> np.ndarray:
        key = stream_key(self.split.seed)
        rows, columns = self.source.rows.hashes[entries.rows], self.source.columns.hashes[entries.columns]
        return mix(mix(rows ^ key) + (mix(columns ^ key) if self.symmetric else columns))

    def parts(self, observed: Entries | Changes) -> np.ndarray:
        """Return the part of each observation. A hash split needs no times, so it takes entries too."""
        if self.cuts is None:
            parts = (self.pairs(observed) > hash_limits(self.split)[:, None]).sum(axis=0, dtype=np.uint8)
        else:
            assert isinstance(observed, Changes)
            parts = np.zeros(len(observed.values), np.uint8)
            for cut in self.cuts:
                parts += observed.times > cut.time
                if (tied := observed.times == cut.time).any():
                    parts[tied] += self.pairs(take(observed, tied)) > np.uint64(cut.pair)
        if len(self.forced):
            held = np.flatnonzero(parts)
            parts[held[contains(self.forced, self.pairs(observed)[held])]] = TRAINING
        return parts

    def read(self, i: int, j: int) -> tuple[Entries, np.ndarray]:
        """Read a block, and for each entry the first part that has its pair."""
        if self.cuts is None:
            return (block := self.source.block(i, j)), self.parts(block)
        observed = observations(self.source, i, j)
        first = combine(observed, "first")
        return first.entries if first is observed else self.source.block(i, j), self.parts(first)

    def trained_pairs(self, i: int, j: int) -> np.ndarray:
        """Return the sorted hashes of a block's training pairs."""
        block, parts = self.read(i, j)
        return np.sort(self.pairs(take(block, parts == TRAINING)))


@dataclass(eq=False)
class Period:
    """The observations in a run of a time split's parts, as a matrix with all the ids of the whole.

    A pair whose observations are all in the period has its entry. Any other has the value that those in the
    period combine to, so nothing later shows in it.
    """

    splitter: Splitter
    fences: Fences
    first: int
    last: int
    entry_count: int = 0
    observation_count: int = 0

    def __post_init__(self) -> None:
        whole = self.splitter.source
        self.rows, self.columns, self.time_range = whole.rows, whole.columns, time_range(whole)
        self.rule, self.action_counts = duplicates_rule(whole), action_counts(whole)
        self.symmetric = is_symmetric(whole)

    def block(self, i: int, j: int, /) -> Entries:
        return self.read(i, j)[0]

    def observations(self, i: int, j: int, /) -> Changes:
        return self.read(i, j)[1]

    def read(
        self, i: int, j: int, whole: tuple[Changes, np.ndarray] | None = None
    ) -> tuple[Entries, Changes]:
        """Return a block's entries and observations. `whole` has the whole block's, with their parts."""
        source = self.splitter.source
        every, parts = whole or (own := observations(source, i, j), self.splitter.parts(own))
        is_inside = (parts >= self.first) & (parts <= self.last)
        observed, (firsts, sizes) = take(every, is_inside), runs(every.rows, every.columns)
        if len(firsts) == len(parts):
            return observed.entries, observed
        entries, inside = combine(observed, self.rule).entries, np.add.reduceat(is_inside, firsts, dtype=int)
        is_whole = (inside == sizes)[inside > 0]
        values = np.where(is_whole, source.block(i, j).values[inside > 0], entries.values)
        # An outlier that was later corrected is still one in its own period.
        if (is_admitted := self.fences.admit(values, self.columns, entries.columns)).all():
            return entries._replace(values=values), observed
        observed = take(observed, is_admitted.repeat(inside[inside > 0]))
        return take(entries._replace(values=values), is_admitted), observed


def split(
    data: Data,
    recipe: TrainRecipe,
    check: Callable[[], None] = lambda: None,
    fences: Fences | None = None,
    cuts: Cuts | None = None,
    forced: np.ndarray = NO_HASHES,
) -> Data:
    """Combine repeated measurements, leave out the outliers and, for a time split, cut it into its periods.

    A hash split stays one matrix, which the executor divides as it loads it. To repeat the split of an
    earlier version, pass its `fences`, `cuts` and `forced` pairs. `check` may raise to cancel the work.
    """
    if is_symmetric(data.source) and recipe.scale == "column":
        raise EngineError("invalid_scale", 'A symmetric matrix has one scale. Leave out "scale": "column".')
    if not (data.interactions or data.table) and are_measurements(data.source):
        data = replace(data, source=Measurements(data.source))
    data = replace(without_outliers(data, recipe, fences), forced=forced)
    if recipe.split.by != "time":
        return data
    cuts = cuts or _find_cuts(Splitter.of(data, recipe.split), check)
    return _in_periods(data, Splitter.of(data, recipe.split, cuts), check)


def default_split(is_log: bool, has_times: bool, has_own_parts: bool) -> Literal["hash", "time"]:
    """Lists for a log are about what comes next, so they are judged on its end, unless parts are given."""
    return "time" if is_log and has_times and not has_own_parts else "hash"


def resolved_split(split: Split, data: Data, ranking: object = None) -> Split:
    """Values count as a log too, if the `ranking` is by sequence."""
    if split.by != "auto":
        return split
    is_log = data.interactions or getattr(ranking, "algorithm", None) == "sequence"
    has_times = is_log and time_range(data.source) is not None
    return replace(split, by=default_split(is_log, has_times, bool(data.validation or data.test)))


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


def _find_cuts(splitter: Splitter, check: Callable[[], None]) -> Cuts:
    hash_limits(split := splitter.split)
    if (span := time_range(splitter.source)) is None:
        raise NeedsTimes
    times, pairs = _sample(splitter, check)
    share = split.validation + split.test
    held = min(round(share * len(times)), max(len(times) - 1, 0))

    def before_last(count: int) -> Cut:
        return Cut(int(times[-1 - count]), int(pairs[-1 - count])) if count else Cut(span[1], MASK)

    return Cuts(before_last(held), before_last(held and round(held * split.test / share)))


def _sample(splitter: Splitter, check: Callable[[], None]) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and pair hashes of a sample of observations, in the split's order."""
    source = splitter.source
    some, found = slice(None, None, -(-observation_count(source) // SAMPLE)), []
    for place in BLOCKS:
        check()
        observed = take(observations(source, *place), some)
        found.append((observed.times.copy(), splitter.pairs(observed)))
    times, pairs = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((pairs, times))
    return times[order], pairs[order]


def _in_periods(data: Data, splitter: Splitter, check: Callable[[], None]) -> Data:
    spans = ((TRAINING, TRAINING), (VALIDATION, VALIDATION), (TEST, TEST), (TRAINING, VALIDATION))
    periods = [Period(splitter, data.fences, *span) for span in spans]
    used = [[np.zeros(len(ids), bool) for ids in data.ids] for _ in periods]
    for place in BLOCKS:
        check()
        every = observations(data.source, *place)
        whole = every, splitter.parts(every)
        for period, (rows, columns) in zip(periods, used, strict=True):
            entries, observed = period.read(*place, whole)
            rows[entries.rows] = columns[entries.columns] = True
            period.entry_count += len(entries.values)
            period.observation_count += len(observed.values)
    training, validation, test, before_test = (
        Subset(period, None, own, period.entry_count) for period, own in zip(periods, used, strict=True)
    )
    later = {"validation": validation, "test": test}
    later = {part: own for part, own in later.items() if own.entry_count and not getattr(data, part)}
    steering = data.validation or later.get("validation")
    # Biases alone predict new ids best, so their entries would stop training before any factors are learned.
    if "validation" in later and (known := validation.among(used[0])).entry_count >= MIN_VALIDATION:
        steering = known
    return replace(
        data,
        source=training,
        validation=steering,
        test=data.test or later.get("test"),
        timeline=Timeline(splitter, before_test, data.validation or later.get("validation")),
        periods=tuple(later),
    )
