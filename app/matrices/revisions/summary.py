"""What is said about a revision (counts, statistics, histograms, fingerprint), found one block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.matrices.revisions.blocks import BLOCKS, Block, Timed, joined
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.levels import Levels
from app.matrices.revisions.value_statistics import ValueStatistics
from core.entries import NO_TIME, Entries
from core.ids import Ids
from core.kernels.compiler import Array, kernel
from core.kernels.random import mix

# For each end, so that the first or last time is still known after its entry has gone.
MOST_TIMES = 32
# Smaller blocks are looked at together, or calling NumPy would cost more than its work.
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
class Summary:
    row_counts: np.ndarray
    column_counts: np.ndarray
    entries: int
    # What `Totals.fields` gives; empty with no entries.
    fields: dict[str, Any]
    levels: Levels


class Totals:
    """Sums over entries, which start from nothing or from those that a revision's summary has saved."""

    def __init__(
        self, rows: Ids, columns: Ids, expected: tuple[float, float], saved: dict[str, Any] | None = None
    ) -> None:
        self._hashes = rows.hashes, columns.hashes
        # The entries that came for each row and column, and those that went.
        self._counts = {
            sign: (np.zeros(len(rows), np.int64), np.zeros(len(columns), np.int64)) for sign in (1, -1)
        }
        self.values = ValueStatistics.load(saved["values"]) if saved else ValueStatistics(expected)
        self._times = Levels.load(saved["times"] if saved else None, np.int64)
        self._fingerprint = int(saved["fingerprint"], 16) if saved else 0

    def add(self, block: Entries | Timed, sign: int = 1) -> None:
        """With a `sign` of -1, take away entries that were added before."""
        if not len(block.values):
            return
        self.values.add(block.values, sign)
        if isinstance(block, Timed):
            self._times = self._times.changed(block.times[block.times != NO_TIME], sign, MOST_TIMES)
        bits = block.values.view(np.uint32)
        total = count_entries(block.rows, block.columns, bits, *self._hashes, *self._counts[sign])
        self._fingerprint += sign * int(total)

    def gains(self, side: int) -> np.ndarray:
        return self._counts[1][side] - self._counts[-1][side]

    def fields(self, row_bins: np.ndarray, column_bins: np.ndarray) -> dict[str, Any] | None:
        """A revision's part of its summary, or None if the entries have to be seen again."""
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
            "totals": {
                "values": self.values.saved(),
                "times": self._times.saved(),
                "fingerprint": fingerprint,
            },
        }


def summarize(layers: Layers, expected_range: tuple[float, float]) -> Summary:
    totals = Totals(layers.rows.ids, layers.columns.ids, expected_range)
    for batch in _batches(layers.timed_block) if layers.has_times else batches(layers):
        totals.add(batch)
    values, counts = totals.values, (totals.gains(0), totals.gains(1))
    fields = totals.fields(*map(doubling_bins, counts)) if values.count else {}
    if fields is None:
        return summarize(layers, values.range)
    return Summary(*counts, values.count, fields, values.levels)


def batches(layers: Layers) -> Iterator[Entries]:
    return _batches(layers.block)


def _batches(read: Callable[[int, int], Block]) -> Iterator[Block]:
    pending, size = [], 0
    for block in BLOCKS:
        pending.append(read(*block))
        size += len(pending[-1].values)
        if size >= BATCH_ENTRIES or (size and block == BLOCKS[-1]):
            yield joined(pending)
            pending, size = [], 0


def doubling_bins(counts: np.ndarray) -> np.ndarray:
    """How many of the counts are 1, 2 to 3, 4 to 7, and so on."""
    return np.bincount(np.frexp(counts[counts > 0])[1] - 1, minlength=64)


def _doubling_histogram(bins: np.ndarray) -> dict[str, list[Any]]:
    bins = np.trim_zeros(bins, "b")
    return _histogram(2 ** np.arange(len(bins) + 1), bins)


def _histogram(edges: np.ndarray, counts: np.ndarray) -> dict[str, list[Any]]:
    return {"edges": edges.tolist(), "counts": counts.tolist()}
