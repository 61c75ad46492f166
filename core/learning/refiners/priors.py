"""The priors of refiners: the penalty (λ₀ + λn)(x − m)² of each lane, and the regression that learns m.

Variational Bayes with independent normal lanes leads to just this form: λ₀ is the noise over the lane's prior
variance, and λ is the other side's mean posterior variance. So no grid of penalties is searched.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import call

import numpy as np

from core.attributes import Attributes
from core.data.features import Encoding
from core.data.hashing import stream_keys
from core.data.layout import FIRST, aligned_zeros, padded_width
from core.entries import Entries, concatenate, take
from core.ids import Ids
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.fitness import CONSTANT, FREE, PER_ENTRY, PRIOR_MEAN
from core.kernels.prior_means import Evidence, close_block, open_block, regress, sum_slopes
from core.kernels.vector import LANES
from core.learning.prepared import Prepared
from core.model import COUNT_FEATURES, CountSummary, count_features

SIDES = (0, 1)
# The prior variances and the posterior ones depend on each other; a few turns bring them close enough.
TURNS = 5


def free_lanes(side: int, size: int, width: int) -> np.ndarray:
    free = np.zeros(width, bool)
    free[side] = free[FIRST : FIRST + size] = True
    return free


def as_buffer(
    side: int, size: int, prior_mean: np.ndarray, constant: np.ndarray, per_entry: np.ndarray
) -> np.ndarray:
    """Lay a prior out as the kernels want it. Lanes that may not change get a harmless 1."""
    free = free_lanes(side, size, len(prior_mean))
    prior = np.zeros((4, len(prior_mean)), np.float32)
    prior[PRIOR_MEAN], prior[PER_ENTRY], prior[FREE] = prior_mean * free, per_entry * free, free
    prior[CONSTANT] = np.where(free, np.clip(constant, 1e-6, 1e12), 1)
    return prior


def stored_lanes(side: int, size: int) -> list[int]:
    """The lanes of [factors, bias]."""
    return [*range(FIRST, FIRST + size), side]


def as_stored(side: int, size: int, prior: np.ndarray) -> np.ndarray:
    """Convert a kernel's prior to one over [factors, bias], as a model keeps it."""
    return np.ascontiguousarray(prior[:FREE, stored_lanes(side, size)])


def from_stored(side: int, stored: np.ndarray, width: int) -> np.ndarray:
    size = stored.shape[1] - 1
    lines = np.zeros((3, width))
    lines[:, stored_lanes(side, size)] = stored
    return as_buffer(side, size, *lines)


@dataclass(frozen=True, eq=False)
class Moments:
    """Each lane's mean and variance over ids, and its mean square over entries, which is its `exposure`."""

    mean: np.ndarray
    variance: np.ndarray
    exposure: np.ndarray

    @staticmethod
    def of(buffer: np.ndarray, counts: np.ndarray) -> "Moments":
        lines = buffer[:-1]
        weights = np.stack([np.full(len(counts), 1 / len(counts)), counts / counts.sum()]).astype(np.float32)
        mean = (weights[0] @ lines).astype(np.float64)
        square, exposure = (weights @ (lines * lines)).astype(np.float64)
        return Moments(mean, np.maximum(square - mean**2, 0), exposure)


class LearnedPenalties:
    """Estimates λ₀ and λ for each lane from the factors themselves."""

    def __init__(self, counts: tuple[np.ndarray, np.ndarray], size: int, width: int, error: float) -> None:
        """`error` is the mean squared training error."""
        self.counts, self.size, self.noise = counts, size, max(error, 1e-6)
        self.groups = [np.unique(n, return_counts=True) for n in counts]
        self.free = [free_lanes(side, size, width) for side in SIDES]
        # For each side and lane: the posterior variance, averaged over ids and over entries.
        self.posterior_by_id = np.zeros((2, width))
        self.posterior_by_entry = np.zeros((2, width))

    def priors(self, buffers: tuple[np.ndarray, np.ndarray], error: float) -> list[np.ndarray]:
        moments = [Moments.of(buffer, n) for buffer, n in zip(buffers, self.counts, strict=True)]
        constants = np.zeros_like(self.posterior_by_id)
        for _ in range(TURNS):
            for side in SIDES:
                sizes, members = self.groups[side]
                # Few ids say little about their spread; one made-up id of small size keeps it from zero.
                spread = moments[side].variance + self.posterior_by_id[side] + 0.01 / members.sum()
                constants[side] = self.noise / spread
                exposure = moments[1 - side].exposure + self.posterior_by_entry[1 - side]
                variances = self.free[side] * self.noise / (constants[side] + np.outer(sizes, exposure))
                self.posterior_by_id[side] = members @ variances / members.sum()
                self.posterior_by_entry[side] = (members * sizes) @ variances / (members @ sizes)
            rows, columns = self.posterior_by_entry
            unseen = rows @ (moments[1].exposure + columns) + columns @ moments[0].exposure
            self.noise = min(max(error + float(unseen), 1e-6), max(1.0, error))
        return [
            as_buffer(s, self.size, moments[s].mean, constants[s], self.posterior_by_entry[1 - s])
            for s in SIDES
        ]


Buffers = tuple[np.ndarray, np.ndarray]

# The groups of features; each field of attributes is a further one.
COUNT, IMPLICIT = range(2)
# A weight's variance at the start, over that of a vector. The count's stays as it is.
COUNT_SPREAD, START_SPREAD = 2.5, 0.3
# A lane's variance is shrunk towards that of all factors, as if by this many more weights or ids.
POOLING_WEIGHTS, POOLING_IDS = 10, 200
# Two pseudo-ids with this variance keep a lane's variance above zero.
LEAST_VARIANCE = 0.01
# How much the other side's correlated lanes, and an id's few entries, hold a line back from its prior mean.
CROWDING = 0.3
# This share of the penalty for each entry shrinks towards zero, and not towards the prior mean. In
# variational Bayes all of it would, which underfits; with none, the prior means learn the other side's noise.
TO_ZERO = 0.4
# The correlations between lanes are measured on this many ids.
SAMPLE = 4000


class PriorRegression:
    """The learned prior of one side: a mean for each id, from its count, attributes and implicit feedback.

    The model is [p, c] ~ N(Σⱼ xⱼyⱼ, Λ⁻¹) with weights yⱼ ~ N(0, K⁻¹). MacKay's rule sets Λ and K for each
    lane and each group of features. The arrays of weights have a first axis for the blocks of eight lanes.
    """

    def __init__(self, prepared: Prepared, side: int, size: int, variance: np.ndarray | float) -> None:
        self.side, self.size, width = side, size, padded_width(size)
        counts = prepared.counts[side]
        self.free = free_lanes(side, size, width)
        self.roots = np.sqrt(np.maximum(counts, 1), dtype=np.float32)
        self.prior_means = aligned_zeros(len(counts), width)
        self.precision = np.where(self.free, 1 / variance, 1).astype(np.float32)
        self.design, self.groups = _design(prepared.ids[side], counts, prepared.attributes[side])
        spreads = np.append(COUNT_SPREAD, np.full(max(self.groups.max(), IMPLICIT), START_SPREAD))
        self.start = spreads[:, None] / self.precision
        self.precisions = _in_blocks(1 / self.start)
        self.weights = _in_blocks(np.zeros((len(self.groups), width)))
        self.implicit_weights = _in_blocks(np.zeros((len(prepared.ids[1 - side]), width), np.float32))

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
        evidence = self._evidence(prepared, buffers, levels, (absolute, 0), np.zeros_like(self.roots))
        for_entries = np.outer(counts.astype(np.float32), prior[PER_ENTRY])
        to_zero = for_entries * np.float32(TO_ZERO / noise)
        evidence.slopes[:] -= to_zero * evidence.lines
        evidence.curvatures[:] += to_zero
        for _ in range(sweeps):
            self._sweep(prepared, evidence, None, adapt)
        if adapt:
            prior[CONSTANT] = np.where(self.free, noise * self.precision, 1)
        return self.prior_means * (1 - TO_ZERO * for_entries / (prior[CONSTANT] + for_entries))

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

        Each line follows its prior mean as far as its entries let it, which mixes quickly for rare and common
        ids alike. All lanes move at once, and would overshoot together if they were not held back.
        """
        some = slice(None, None, max(1, len(buffers[1 - self.side]) // SAMPLE))
        other = buffers[1 - self.side][:-1][some][:, self.free]
        gram = (other.T * prepared.counts[1 - self.side][some].astype(np.float32)) @ other
        norms = np.sqrt(np.diag(gram)) + 1e-15
        excess = max(np.linalg.eigvalsh(np.nan_to_num(gram / norms / norms[:, None]))[-1] - 1, 0)
        crowding = (CROWDING * (excess + self.size / self.roots**2)).astype(np.float32)
        self._sweep(prepared, self._evidence(prepared, buffers, levels, (0.0, freedom), crowding), key, adapt)

    def _evidence(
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
        return Evidence(
            lines, self.prior_means, slopes, curvatures, self.precision, free, self.roots, crowding
        )

    def _sweep(self, prepared: Prepared, evidence: Evidence, key: np.uint64 | None, adapt: bool) -> None:
        blocks, each = range(len(self.weights)), prepared.executor.each
        states = [aligned_zeros(len(self.roots), 2 * LANES) for _ in blocks]
        sums, own = (np.zeros((len(blocks), n, 2, LANES), np.float32) for n in (len(self.start), 1))

        def sweep(keys: np.ndarray, design: Grouped, groups: np.ndarray, weights: np.ndarray, b: int) -> None:
            regress(design, groups, weights[b], self.precisions[b], states[b], sums[b], keys[b])

        each(lambda b: open_block(evidence, b * LANES, states[b]), blocks)
        keys = np.zeros(len(blocks), np.uint64)
        pieces = enumerate(self._pieces(prepared))
        coming = next(pieces)
        while coming:
            number, piece = coming
            keys = keys if key is None else stream_keys(int(key), number, count=len(blocks))
            # The next piece is grouped beside this one's sweeps.
            tasks = [partial(next, pieces, None), *(partial(sweep, keys, *piece, b) for b in blocks)]
            coming = each(call, tasks)[0]
        each(lambda b: close_block(evidence, b * LANES, states[b], key is not None, own[b]), blocks)
        # An id with no entries has no implicit feedback to predict a mean from.
        self.prior_means[prepared.counts[self.side] == 0] = 0
        found = self._variances(sums, POOLING_WEIGHTS, self.start, 0)
        self.precisions[:, IMPLICIT:] = _in_blocks(1 / found[IMPLICIT:])
        if adapt:
            [found] = self._variances(own, POOLING_IDS, np.full((1, len(self.free)), LEAST_VARIANCE), 2)
            self.precision[self.free] = 1 / found[self.free]

    def _pieces(self, prepared: Prepared) -> Iterator[tuple[Grouped, np.ndarray, np.ndarray]]:
        """Yield features, their groups and their weights. Implicit feedback comes one subshard at a time."""
        yield self.design, self.groups, self.weights
        for subshard, (first, end) in enumerate(pairwise(prepared.executor.subshards.starts[1 - self.side])):
            if end > first:
                groups = np.full(end - first, IMPLICIT, np.int32)
                yield (
                    prepared.executor.pairs(1 - self.side, subshard),
                    groups,
                    self.implicit_weights[:, first:end],
                )

    def _variances(
        self, sums: np.ndarray, pooling: float, start: np.ndarray, pseudo_count: float
    ) -> np.ndarray:
        """Estimate each group's variance in each lane. The bias is pooled with no other lane."""
        determined, squares = sums.transpose(2, 1, 0, 3).reshape(2, len(start), -1).astype(np.float64)
        factors = self.free & (np.arange(len(self.free)) != self.side)
        common = squares[:, factors].sum(axis=1) + 2 * start[:, factors].mean(axis=1)
        common /= determined[:, factors].sum(axis=1) + 2
        usual, weight = np.where(factors, common[:, None], start), np.where(factors, pooling, 2)
        return (squares + weight * usual + pseudo_count * start) / (determined + weight + pseudo_count)


def _in_blocks(lines: np.ndarray) -> np.ndarray:
    return np.array(lines.reshape(len(lines), -1, LANES).transpose(1, 0, 2), np.float32, order="C")


def _design(ids: Ids, counts: np.ndarray, attributes: Attributes | None) -> tuple[Grouped, np.ndarray]:
    """Return the features other than implicit feedback, and the group of each."""
    dense, groups = count_features(counts, CountSummary.of(counts)), np.full(COUNT_FEATURES, COUNT)
    lines, features = np.indices(dense.shape).reshape(2, -1)
    parts = [Entries(lines, features, dense.ravel())]
    if attributes:
        (lines, features, amounts), fields = Encoding(attributes).features(attributes)
        positions = ids.find_hashes(attributes.ids.hashes)[lines]
        parts.append(take(Entries(positions, features + len(groups), amounts), positions >= 0))
        groups = np.append(groups, fields + IMPLICIT + 1)
    entries = concatenate(parts)
    positions, features, amounts = take(entries, np.argsort(entries.columns, kind="stable"))
    starts = np.append(0, np.cumsum(np.bincount(features, minlength=len(groups))))
    padded = np.append(positions, np.zeros(AHEAD)).astype(np.int32)
    amounts = amounts * np.sqrt(np.maximum(counts[positions], 1))
    return Grouped(starts, padded, amounts.astype(np.float32)), groups.astype(np.int32)
