"""The learned prior: a centre for each id, from its count, its attributes and its pattern.

    [p, c] ~ N(Σⱼ xⱼyⱼ, Λ⁻¹)        yⱼ ~ N(0, K⁻¹)

Λ and K are set by MacKay's rule, for each lane and each group of features.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from core.attributes import Attributes
from core.data.features import Encoding
from core.data.hashing import stream_keys
from core.data.layout import aligned_zeros, padded_width
from core.entries import Entries, concatenate, take
from core.ids import Ids
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.centres import Evidence, close_block, open_block, regress, sum_slopes
from core.kernels.fitness import CONSTANT, PER_ENTRY
from core.kernels.vector import LANES
from core.learning.prepared import Prepared
from core.learning.refiners.penalties import free_lanes
from core.model import COUNT_FEATURES, CountSummary, count_features

Buffers = tuple[np.ndarray, np.ndarray]

# The groups of features; each field of attributes is a further one.
COUNT, PATTERN = range(2)
# A weight's variance at the start, over that of a vector. The count's stays as it is.
COUNT_SPREAD, START_SPREAD = 2.5, 0.3
# A lane's variance is drawn to that of all factors as if by so many more weights, or ids.
KIN_WEIGHTS, KIN_IDS = 10, 200
# Two made-up ids with this variance keep a lane's from zero.
LEAST_VARIANCE = 0.01
# How much the other side's correlated lanes, and an id's few entries, hold a line back from its centre.
CROWDING = 0.3
# Of the penalty for each entry, the share that pulls to zero and not to the centre. Variational Bayes would
# have all of it do so, which underfits; with none, the centres learn the other side's noise.
TO_ZERO = 0.4
# Lines that those correlations are measured on.
SAMPLE = 4000


class Centring:
    """One side's centres. The arrays of y have a first axis for the blocks of eight lanes."""

    def __init__(self, prepared: Prepared, side: int, size: int, variance: np.ndarray | float) -> None:
        self.side, self.size, width = side, size, padded_width(size)
        counts = prepared.counts[side]
        self.free = free_lanes(side, size, width)
        self.roots = np.sqrt(np.maximum(counts, 1), dtype=np.float32)
        self.centres = aligned_zeros(len(counts), width)
        self.precision = np.where(self.free, 1 / variance, 1).astype(np.float32)
        self.design, self.groups = _design(prepared.ids[side], counts, prepared.attributes[side])
        spreads = np.append(COUNT_SPREAD, np.full(max(self.groups.max(), PATTERN), START_SPREAD))
        self.start = spreads[:, None] / self.precision
        self.precisions = _in_blocks(1 / self.start)
        self.weights = _in_blocks(np.zeros((len(self.groups), width)))
        self.pattern = _in_blocks(np.zeros((len(prepared.ids[1 - side]), width), np.float32))

    def settle(
        self,
        prepared: Prepared,
        buffers: Buffers,
        prior: np.ndarray,
        noise: float,
        absolute: float,
        sweeps: int,
        adapt: bool = True,
    ) -> np.ndarray:
        """Move y towards its mean, and give each id's m for the fitness. `adapt` sets the prior's λ₀ too."""
        counts = prepared.counts[self.side]
        levels = [np.full(len(n), noise**-0.5) for n in prepared.counts]
        evidence = self._feel(prepared, buffers, levels, (absolute, 0), np.zeros_like(self.roots))
        for_entries = np.outer(counts.astype(np.float32), prior[PER_ENTRY])
        to_zero = for_entries * np.float32(TO_ZERO / noise)
        evidence.slopes[:] -= to_zero * evidence.lines
        evidence.curvatures[:] += to_zero
        for _ in range(sweeps):
            self._sweep(prepared, evidence, None, adapt)
        if adapt:
            prior[CONSTANT] = np.where(self.free, noise * self.precision, 1)
        return self.centres * (1 - TO_ZERO * for_entries / (prior[CONSTANT] + for_entries))

    def draw(
        self,
        prepared: Prepared,
        buffers: Buffers,
        levels: Sequence[np.ndarray],
        freedom: int,
        key: np.uint64,
        adapt: bool,
    ) -> None:
        """Sample y. An entry's precision is the product of its two ids' levels.

        Each line follows its centre as far as its entries let it, which mixes quickly for rare and common
        ids alike. All lanes move at once, and would overshoot together if they were not held back.
        """
        some = slice(None, None, max(1, len(buffers[1 - self.side]) // SAMPLE))
        other = buffers[1 - self.side][:-1][some][:, self.free]
        gram = (other.T * prepared.counts[1 - self.side][some].astype(np.float32)) @ other
        norms = np.sqrt(np.diag(gram)) + 1e-15
        excess = max(np.linalg.eigvalsh(np.nan_to_num(gram / norms / norms[:, None]))[-1] - 1, 0)
        crowding = (CROWDING * (excess + self.size / self.roots**2)).astype(np.float32)
        self._sweep(prepared, self._feel(prepared, buffers, levels, (0.0, freedom), crowding), key, adapt)

    def _feel(
        self,
        prepared: Prepared,
        buffers: Buffers,
        levels: Sequence[np.ndarray],
        loss: tuple[float, int],
        crowding: np.ndarray,
    ) -> Evidence:
        own, other = (levels[side].astype(np.float32) for side in (self.side, 1 - self.side))
        lines = buffers[self.side][:-1]
        slopes, curvatures = aligned_zeros(*lines.shape), aligned_zeros(*lines.shape)
        prepared.executor.side(
            sum_slopes, self.side, (lines, slopes, curvatures, own), buffers[1 - self.side], other, *loss
        )
        free = self.free.astype(np.float32)
        return Evidence(lines, self.centres, slopes, curvatures, self.precision, free, self.roots, crowding)

    def _sweep(self, prepared: Prepared, evidence: Evidence, key: np.uint64 | None, adapt: bool) -> None:
        blocks, each = range(len(self.weights)), prepared.executor.each
        states = [aligned_zeros(len(self.roots), 2 * LANES) for _ in blocks]
        sums, own = (np.zeros((len(blocks), n, 2, LANES), np.float32) for n in (len(self.start), 1))

        def sweep(keys: np.ndarray, design: Grouped, groups: np.ndarray, weights: np.ndarray, b: int) -> None:
            regress(design, groups, weights[b], self.precisions[b], states[b], sums[b], keys[b])

        each(lambda b: open_block(evidence, b * LANES, states[b]), blocks)
        keys = np.zeros(len(blocks), np.uint64)
        for number, piece in enumerate(self._pieces(prepared)):
            keys = keys if key is None else stream_keys(int(key), number, count=len(blocks))
            each(partial(sweep, keys, *piece), blocks)
        each(lambda b: close_block(evidence, b * LANES, states[b], key is not None, own[b]), blocks)
        # An id with no entries has no pattern, and that is not a pattern of zeros.
        self.centres[prepared.counts[self.side] == 0] = 0
        found = self._variances(sums, KIN_WEIGHTS, self.start, 0)
        self.precisions[:, PATTERN:] = _in_blocks(1 / found[PATTERN:])
        if adapt:
            [found] = self._variances(own, KIN_IDS, np.full((1, len(self.free)), LEAST_VARIANCE), 2)
            self.precision[self.free] = 1 / found[self.free]

    def _pieces(self, prepared: Prepared) -> Iterator[tuple[Grouped, np.ndarray, np.ndarray]]:
        """Features, their groups and their weights. The executor gives the pattern a band at a time."""
        yield self.design, self.groups, self.weights
        for band, (first, end) in enumerate(pairwise(prepared.executor.bands.starts[1 - self.side])):
            if end > first:
                groups = np.full(end - first, PATTERN, np.int32)
                yield prepared.executor.pattern(1 - self.side, band), groups, self.pattern[:, first:end]

    def _variances(self, sums: np.ndarray, kin: float, start: np.ndarray, made_up: float) -> np.ndarray:
        """Each group's in each lane. The bias has no kin, so it is drawn only a little, to its start."""
        determined, squares = sums.transpose(2, 1, 0, 3).reshape(2, len(start), -1).astype(np.float64)
        factors = self.free & (np.arange(len(self.free)) != self.side)
        common = squares[:, factors].sum(axis=1) + 2 * start[:, factors].mean(axis=1)
        common /= determined[:, factors].sum(axis=1) + 2
        usual, weight = np.where(factors, common[:, None], start), np.where(factors, kin, 2)
        return (squares + weight * usual + made_up * start) / (determined + weight + made_up)


def _in_blocks(lines: np.ndarray) -> np.ndarray:
    return np.array(lines.reshape(len(lines), -1, LANES).transpose(1, 0, 2), np.float32, order="C")


def _design(ids: Ids, counts: np.ndarray, attributes: Attributes | None) -> tuple[Grouped, np.ndarray]:
    """The features other than the pattern, and the group of each."""
    dense, groups = count_features(counts, CountSummary.of(counts)), np.full(COUNT_FEATURES, COUNT)
    lines, features = np.indices(dense.shape).reshape(2, -1)
    parts = [Entries(lines, features, dense.ravel())]
    if attributes:
        (lines, features, amounts), fields = Encoding(attributes).features(attributes)
        positions = ids.find_hashes(attributes.ids.hashes)[lines]
        parts.append(take(Entries(positions, features + len(groups), amounts), positions >= 0))
        groups = np.append(groups, fields + PATTERN + 1)
    entries = concatenate(parts)
    positions, features, amounts = take(entries, np.argsort(entries.columns, kind="stable"))
    starts = np.append(0, np.cumsum(np.bincount(features, minlength=len(groups))))
    padded = np.append(positions, np.zeros(AHEAD)).astype(np.int32)
    amounts = amounts * np.sqrt(np.maximum(counts[positions], 1))
    return Grouped(starts, padded, amounts.astype(np.float32)), groups.astype(np.int32)
