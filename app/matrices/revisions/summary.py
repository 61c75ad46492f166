"""A revision's summary (counts, statistics, histograms and fingerprint), computed one block at a time."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.statistics import DistinctCounts, ValueStatistics
from app.matrices.store import Revision
from core.changes import Block, Changes, action_code
from core.entries import NO_TIME, Entries, concatenate, take
from core.ids import Ids
from core.kernels.compiler import Array, kernel
from core.kernels.random import mix

# The distinct times kept at each end, so that the range is still known after its first or last entry goes.
MOST_TIMES = 32
# Smaller blocks are processed together, since the overhead of NumPy's calls would outweigh their work.
BATCH_ENTRIES = 10_000


@kernel
def count_entries(
    rows: Array,
    columns: Array,
    value_bits: Array,
    row_hashes: Array,
    column_hashes: Array,
    row_counts: Array,
    column_counts: Array,
) -> np.uint64:
    """Count each entry for its row and its column, and return their `hashing.fingerprint`.

    In NumPy this would cost a fifth of a whole upload.
    """
    total = np.uint64(0)
    for k in range(len(rows)):
        row, column = np.uint32(rows[k]), np.uint32(columns[k])
        row_counts[row] += 1
        column_counts[column] += 1
        # -0.0 is the sign bit alone, and counts as 0.0.
        bits = np.uint64(0 if value_bits[k] == 0x80000000 else value_bits[k])
        total += mix(mix(mix(row_hashes[row]) + column_hashes[column]) + bits)
    return total


@dataclass(frozen=True)
class RevisionSummary:
    """The result of a pass over all of a revision's entries."""

    row_counts: np.ndarray
    column_counts: np.ndarray
    entries: int
    # The same, unless the matrix is symmetric. It then counts a pair and its mirror once.
    pairs: int
    # The result of `RunningTotals.fields`. It is empty if there are no entries.
    fields: dict[str, Any]
    levels: DistinctCounts


class RunningTotals:
    """The sums that a summary is made from.

    They start from zero, or from the `old` revision's. `actions` has the names of any others that may come.
    """

    def __init__(
        self,
        rows: Ids,
        columns: Ids,
        expected: tuple[float, float],
        actions: Iterable[str],
        symmetric: bool,
        old: Revision | None = None,
    ) -> None:
        self._symmetric = symmetric
        saved = old.summary.get("totals") if old else None
        self._observations = old.observations if old else 0
        self._actions = dict.fromkeys(actions, 0) | (old.actions if old else {})
        self._hashes = rows.hashes, columns.hashes
        # For each row and each column, the entries that were added (1) and those that were removed (-1).
        self._counts = {
            sign: (np.zeros(len(rows), np.int64), np.zeros(len(columns), np.int64)) for sign in (1, -1)
        }
        self.values = ValueStatistics.load(saved["values"]) if saved else ValueStatistics(expected)
        self._times = DistinctCounts.load(saved["times"] if saved else None, np.int64)
        self._fingerprint = int(saved["fingerprint"], 16) if saved else 0

    def once(self, block: Entries | Changes) -> np.ndarray | slice:
        """Select one direction of each pair of a symmetric matrix, or else everything."""
        rows, columns = self._hashes
        return rows[block.rows] <= columns[block.columns] if self._symmetric else slice(None)

    def add(self, block: Entries | Changes, sign: int = 1) -> None:
        """Add entries or, with a `sign` of -1, remove entries that were added before."""
        if not len(block.values):
            return
        if len(values := block.values[self.once(block)]):
            self.values.add(values, sign)
        bits = block.values.view(np.uint32)
        total = count_entries(block.rows, block.columns, bits, *self._hashes, *self._counts[sign])
        self._fingerprint += sign * int(total)

    def observe(self, block: Entries | Changes, sign: int = 1) -> None:
        """Add or remove observations."""
        block = take(block, self.once(block))
        self._observations += sign * len(block.values)
        if isinstance(block, Changes):
            self._times = self._times.changed(block.times[block.times != NO_TIME], sign, MOST_TIMES)
            codes, counts = np.unique(block.actions if self._actions else [], return_counts=True)
            found = dict(zip(codes.tolist(), counts.tolist(), strict=True))
            for name in self._actions:
                self._actions[name] += sign * found.get(action_code(name), 0)

    def gains(self, side: int) -> np.ndarray:
        """Return the net number of entries that each id of a side has gained."""
        return self._counts[1][side] - self._counts[-1][side]

    def fields(self, row_bins: np.ndarray, column_bins: np.ndarray) -> dict[str, Any] | None:
        """Return the summary's fields about the entries, or None if all entries must be read again."""
        if not (self.values.settle() and self._times.has_at_each_end(1)):
            return None
        times, fingerprint = self._times.values.tolist(), f"{self._fingerprint % 2**64:016x}"
        return {
            "values": self.values.described(),
            "fingerprint": fingerprint,
            "distribution": {
                "values": _histogram(*self.values.histogram()),
                "row_entries": _doubling_histogram(row_bins),
                "column_entries": _doubling_histogram(column_bins),
            },
            "times": [times[0], times[-1]] if times else None,
            "symmetric": self._symmetric,
            "observations": self._observations,
            "actions": {name: count for name, count in sorted(self._actions.items()) if count},
            "totals": {
                "values": self.values.saved(),
                "times": self._times.saved(),
                "fingerprint": fingerprint,
            },
        }


def summarize(
    layers: Layers,
    expected_range: tuple[float, float],
    actions: Collection[str] = (),
    symmetric: bool = False,
) -> RevisionSummary:
    """Summarize all entries, whose `actions` have these names.

    If `expected_range` is not the range of the values, this may take a second pass.
    """
    totals = RunningTotals(layers.rows.ids, layers.columns.ids, expected_range, actions, symmetric)
    has_extras = layers.has_times or layers.has_actions
    for batch in _batches(layers.timed_block) if has_extras and not layers.has_repeats else batches(layers):
        totals.add(batch)
        if not layers.has_repeats:
            totals.observe(batch)
    for observed in _batches(layers.observations) if layers.has_repeats else ():
        totals.observe(observed)
    values, counts = totals.values, (totals.gains(0), totals.gains(1))
    fields = totals.fields(*map(doubling_bins, counts)) if values.count else {}
    if fields is None:
        return summarize(layers, values.range, actions, symmetric)
    return RevisionSummary(*counts, int(counts[0].sum()), values.count, fields, values.levels)


def batches(layers: Layers) -> Iterator[Entries]:
    """Yield all entries, with small blocks joined into batches."""
    return _batches(layers.block)


def _batches(read: Callable[[int, int], Block]) -> Iterator[Block]:
    pending, size = [], 0
    for block in BLOCKS:
        pending.append(read(*block))
        size += len(pending[-1].values)
        if size >= BATCH_ENTRIES or (size and block == BLOCKS[-1]):
            yield concatenate(pending) if len(pending) > 1 else pending[0]
            pending, size = [], 0


def doubling_bins(counts: np.ndarray) -> np.ndarray:
    """How many of the counts are 1, 2 to 3, 4 to 7, and so on."""
    return np.bincount(np.frexp(counts[counts > 0])[1] - 1, minlength=64)


def _doubling_histogram(bins: np.ndarray) -> dict[str, list[Any]]:
    bins = np.trim_zeros(bins, "b")
    return _histogram(2 ** np.arange(len(bins) + 1), bins)


def _histogram(edges: np.ndarray, counts: np.ndarray) -> dict[str, list[Any]]:
    return {"edges": edges.tolist(), "counts": counts.tolist()}
