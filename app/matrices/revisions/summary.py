"""What is said about a revision (counts, statistics, histograms, fingerprint), found one block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.layers import Layers
from core.entries import Entries, concatenate
from core.kernels.compiler import Array, kernel
from core.kernels.random import mix

VALUE_BINS = 20
# Up to this many evenly spaced values, as on a rating scale, each gets a bin of its own.
MOST_STEPS = 40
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
    # The fields `values`, `fingerprint` and `distribution` of a described matrix; empty with no entries.
    fields: dict[str, Any]
    # The two lowest and the two highest distinct values, ascending. The first's and last's counts are exact.
    ends: dict[float, int]


class _Values:
    """Running statistics. The bins are right only if `expected` turns out to be the range."""

    def __init__(self, expected: tuple[float, float]) -> None:
        self.expected = expected
        self.edges = np.linspace(*expected, VALUE_BINS + 1)
        self.bins = np.zeros(VALUE_BINS, np.int64)
        self.distinct: dict[float, int] | None = {}
        self.ends: dict[float, int] = {}
        self.count, self.mean, self.squares = 0, 0.0, 0.0
        self.low, self.high = math.inf, -math.inf

    def add(self, values: np.ndarray) -> None:
        ordered = np.sort(values).astype(np.float64)
        count = len(ordered)
        self.low, self.high = min(self.low, float(ordered[0])), max(self.high, float(ordered[-1]))
        self.bins += np.diff(np.searchsorted(ordered, self.edges[1:-1]), prepend=0, append=count)
        self._count_ends(ordered)
        if self.distinct is not None:
            self._count_distinct(ordered, self.distinct)
        # Chan's update, since a plain sum of squares cancels when the mean dwarfs the spread.
        mean = float(ordered.mean())
        ordered -= mean
        shift, total = mean - self.mean, self.count + count
        self.squares += float(ordered @ ordered) + shift**2 * self.count * count / total
        self.mean += shift * count / total
        self.count = total

    def _count_ends(self, ordered: np.ndarray) -> None:
        above_lowest = int(np.searchsorted(ordered, ordered[0], "right"))
        below_highest = int(np.searchsorted(ordered, ordered[-1])) - 1
        for value in set(
            ordered.take([0, above_lowest, below_highest, len(ordered) - 1], mode="clip").tolist()
        ):
            count = int(np.searchsorted(ordered, value, "right") - np.searchsorted(ordered, value))
            self.ends[value] = self.ends.get(value, 0) + count
        ends = sorted(self.ends.items())
        self.ends = dict(ends[:2] + ends[-2:])

    def _count_distinct(self, ordered: np.ndarray, distinct: dict[float, int]) -> None:
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        counts = np.diff(starts, append=len(ordered))
        for start, count in zip(starts[: MOST_STEPS + 1], counts, strict=False):
            value = float(ordered[start])
            distinct[value] = distinct.get(value, 0) + int(count)
        if len(distinct) > MOST_STEPS:
            self.distinct = None

    def histogram(self) -> dict[str, list[Any]] | None:
        """None if the values have to be seen again, now that their range is known."""
        if self.distinct:
            values, counts = np.array(sorted(self.distinct.items())).T
            step = np.diff(values).min() if len(values) > 1 else max(1.0, abs(self.low) * 1e-6)
            steps = (values - self.low) / step
            if steps[-1] <= MOST_STEPS and np.allclose(steps, steps.round(), atol=0.01):
                bins = np.bincount(steps.round().astype(np.int64), counts).astype(np.int64)
                return _histogram(self.low + step * (np.arange(len(bins) + 1) - 0.5), bins)
        return _histogram(self.edges, self.bins) if self.expected == (self.low, self.high) else None


def summarize(layers: Layers, expected_range: tuple[float, float]) -> Summary:
    rows, columns = layers.rows.ids, layers.columns.ids
    row_counts, column_counts = np.zeros(len(rows), np.int64), np.zeros(len(columns), np.int64)
    values = _Values((float(np.float32(expected_range[0])), float(np.float32(expected_range[1]))))
    total = 0
    for entries in batches(layers):
        values.add(entries.values)
        bits = entries.values.view(np.uint32)
        total += int(
            count_entries(
                entries.rows, entries.columns, bits, rows.hashes, columns.hashes, row_counts, column_counts
            )
        )
    if not values.count:
        return Summary(row_counts, column_counts, 0, {}, {})
    histogram = values.histogram()
    if histogram is None:
        return summarize(layers, (values.low, values.high))
    summary = {
        "values": {
            "min": _as_written(values.low),
            "max": _as_written(values.high),
            "mean": _as_written(values.mean),
            "std": _as_written(math.sqrt(values.squares / values.count)),
        },
        "fingerprint": f"{total % 2**64:016x}",
        "distribution": {
            "values": histogram,
            "row_entries": _doubling_histogram(row_counts),
            "column_entries": _doubling_histogram(column_counts),
        },
    }
    return Summary(row_counts, column_counts, values.count, summary, values.ends)


def batches(layers: Layers) -> Iterator[Entries]:
    pending, size = [], 0
    for block in BLOCKS:
        pending.append(layers.block(*block))
        size += len(pending[-1].values)
        if size >= BATCH_ENTRIES or (size and block == BLOCKS[-1]):
            yield concatenate(pending) if len(pending) > 1 else pending[0]
            pending, size = [], 0


def _as_written(value: float) -> float:
    """The shortest decimal of a float32: 4.1, where widening it would give 4.099999904632568."""
    return float(str(np.float32(value))) + 0.0


def _doubling_histogram(counts: np.ndarray) -> dict[str, list[Any]]:
    bins = np.bincount(np.frexp(counts[counts > 0])[1] - 1)
    return _histogram(2 ** np.arange(len(bins) + 1), bins)


def _histogram(edges: np.ndarray, counts: np.ndarray) -> dict[str, list[Any]]:
    return {"edges": edges.tolist(), "counts": counts.tolist()}
