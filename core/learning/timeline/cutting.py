"""Finding the cuts of a time split, and handing a job its periods."""

from dataclasses import replace
from functools import partial

import numpy as np

from core.data.hashing import MASK
from core.entries import Source, take, time_range
from core.errors import NeedsTimes
from core.kernels.splitting import TEST, TRAINING, VALIDATION
from core.learning.prepared import MIN_VALIDATION, NO_HASHES
from core.learning.timeline.periods import Divider, pair_hashes
from core.recipe import Split
from core.run import Run
from core.split import Cut, Cuts, Data, Timeline, hash_limits
from core.subset import BLOCKS, Subset, timed_block
from core.version import Version

# Entries that are put in order. In a larger matrix, the cuts are those of an even sample.
SAMPLE = 1_000_000


def cut(data: Data, split: Split, run: Run) -> Data:
    """The data as the engine learns from it. For a hash split, that is as it came."""
    if split.by == "hash":
        return data
    cuts = _find_cuts(data.source, split, run)
    return _in_periods(data, Divider(data.source, split, cuts, NO_HASHES), run)


def cut_as(data: Data, parent: Version, run: Run) -> Data:
    """The parent's own periods, from the data that it was trained on."""
    return _in_periods(data, Divider.of(parent, data.source), run) if parent.cuts else data


def _find_cuts(source: Source, split: Split, run: Run) -> Cuts:
    hash_limits(split)
    if (span := time_range(source)) is None:
        raise NeedsTimes
    times, pairs = _sample(source, split.seed, run)
    share = split.validation + split.test
    held = min(round(share * len(times)), max(len(times) - 1, 0))

    def before_last(count: int) -> Cut:
        return Cut(int(times[-1 - count]), int(pairs[-1 - count])) if count else Cut(span[1], MASK)

    return Cuts(before_last(held), before_last(held and round(held * split.test / share)))


def _sample(source: Source, seed: int, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Times and pair hashes, in the split's order."""
    some, found = slice(None, None, -(-source.entry_count // SAMPLE)), []
    for place in BLOCKS:
        run.check()
        block, own = timed_block(source, *place)
        found.append((own[some].copy(), pair_hashes(source, seed, take(block, some))))
    times, pairs = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((pairs, times))
    return times[order], pairs[order]


def _in_periods(data: Data, divider: Divider, run: Run) -> Data:
    assert divider.cuts is not None
    source, sizes = data.source, np.zeros(TEST + 1, np.int64)
    used = [np.zeros((TEST + 1, len(ids)), bool) for ids in (source.rows, source.columns)]
    for place in BLOCKS:
        run.check()
        block, parts = divider.read(*place)
        sizes += np.bincount(parts, minlength=len(sizes))
        used[0][parts, block.rows] = used[1][parts, block.columns] = True

    def period(first: int, last: int) -> Subset:
        span, select = slice(first, last + 1), partial(divider.between, first, last)
        return Subset(source, select, [own[span].max(axis=0) for own in used], int(sizes[span].sum()))

    validation, test = (period(part, part) if sizes[part] else None for part in (VALIDATION, TEST))
    # Entries of new ids are best met by biases alone, so they would stop training before factors are learned.
    known = validation and validation.among([own[TRAINING] for own in used])
    return replace(
        data,
        source=period(TRAINING, TRAINING),
        validation=data.validation
        or (known if known and known.entry_count >= MIN_VALIDATION else validation),
        test=data.test or test,
        timeline=Timeline(
            source, period(TRAINING, VALIDATION), data.validation or validation, divider.cuts, divider.kept
        ),
    )


def before_test(data: Data) -> Data:
    assert data.timeline is not None
    return replace(data, source=data.timeline.before_test, validation=None, timeline=None)


def whole(data: Data) -> Data:
    assert data.timeline is not None
    return replace(data, source=data.timeline.whole, validation=None, test=None, timeline=None)
