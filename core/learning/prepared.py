"""A matrix made ready to learn from: divided into parts, counted and standardised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from core.attributes import BothSides
from core.data.hashing import MASK, row_keys
from core.data.layout import Factors, padded_width
from core.entries import Source
from core.errors import EngineError
from core.executor.protocol import Buffers, Division, Executor, Part
from core.ids import Ids
from core.kernels.descent import ERROR_CAP
from core.kernels.scoring import CAP
from core.kernels.splitting import COUNT, MOMENTS, add_moments, lowest_hashes
from core.likelihood import ColumnMoments, Likelihood, fit_likelihood
from core.metrics import Errors, Score
from core.recipe import TrainRecipe
from core.split import Data, hash_limits
from core.version import Metrics

# With fewer validation entries than this, their errors say too little to steer by.
MIN_VALIDATION = 20
NO_HASHES = np.empty(0, np.uint64)
HELD_OUT: tuple[Part, Part] = ("validation", "test")
# Among at most this many validation values, so many of the farthest count as spikes.
SPIKE_SAMPLE, SPIKES = 100_000, 10


@dataclass(frozen=True, eq=False)
class Prepared:
    executor: Executor
    ids: tuple[Ids, Ids]
    # Training entries of each row and of each column.
    counts: tuple[np.ndarray, np.ndarray]
    likelihood: Likelihood
    # As `Version.trained_range`.
    trained_range: np.ndarray
    # As `Version.kept`.
    forced: np.ndarray
    validation_entries: int = 0
    # Entries of the matrix that the user's own validation or test matrix has too.
    withheld_entries: int = 0
    attributes: BothSides = (None, None)
    # With a transform: the errors of the mean plus biases of the values as they are.
    plain_baseline: Metrics | None = None
    # With a time split: the validation entries, some of whose ids are newcomers.
    upcoming: Source | None = None
    # The most that one error adds to a loss, in units of σ. Errors in the values' own units are never capped.
    error_cap: float = np.inf

    @property
    def validated(self) -> bool:
        return self.validation_entries >= MIN_VALIDATION

    @cached_property
    def training_entries(self) -> int:
        return int(self.counts[0].sum())

    @cached_property
    def limits(self) -> np.ndarray:
        limits = self.likelihood.limits(self.trained_range)
        limits[:, CAP] = self.error_cap
        return limits

    def with_capped_errors(self) -> Self:
        """The same entries, judged so that a few spikes cannot decide when training stops, or choose λ.

        The cap is as large as all but the farthest few values, so a real heavy tail counts in full.
        """
        if not self.validated:
            return self
        _, columns, targets = self.executor.sample("validation", -(-self.validation_entries // SPIKE_SAMPLE))
        values, usual = (self.likelihood.values_of(own, columns) for own in (targets, np.zeros(1)))
        distances = np.sort(np.abs(values - usual) / self.likelihood.unit(columns))
        return replace(self, error_cap=float(max(ERROR_CAP, distances[-min(SPIKES, len(distances))])))

    def score(self, buffers: Buffers, size: int, part: Part = "validation") -> Score:
        sums = self.executor.score(buffers, part, padded_width(size), self.limits).tolist()
        return Score(Errors(sums[0], sums[1], sums[-1]), Errors(*sums[2:]))

    def judge(self, buffers: Buffers, size: int) -> Score:
        """The validation errors or, where there are too few, the training errors."""
        return self.score(buffers, size, "validation" if self.validated else "training")

    def measure(self, factors: Factors) -> Metrics:
        """The figures of each held-out part that has entries."""
        buffers = self.hold(factors)
        found = {part: self.score(buffers, factors.size, part).errors for part in HELD_OUT}
        return {part: e.figures() | {"entries": int(e.entries)} for part, e in found.items() if e.entries}

    def likelihood_for(self, factors: Factors) -> Likelihood:
        """The scale that serves these factors."""
        return self.likelihood

    def hold(self, factors: Factors) -> Buffers:
        return self.executor.hold(*factors.buffers())

    def on_all_entries(self) -> "Prepared":
        """The entries for a refit, on the same scale. These cannot be used afterwards."""
        self.executor.train_on_all()
        rows, columns = _moments(self.executor, self.ids, "all")
        return replace(
            self,
            counts=_counts(rows, columns),
            # The moments are of scores by now, so they cannot give it.
            trained_range=np.stack([self.likelihood.low, self.likelihood.high]),
            validation_entries=0,
        )


def standardised(
    executor: Executor,
    data: Data,
    recipe: TrainRecipe,
    forced: np.ndarray = NO_HASHES,
    likelihood: Likelihood | None = None,
) -> Prepared:
    """The entries on the given scale, or on one with no transform. Jobs start from `preparing.prepare`."""
    ids = (data.source.rows, data.source.columns)
    forced, rows, columns = divide(executor, data, recipe, forced)
    if likelihood is None:
        everything = _moments(executor, ids, "all")[1]
        likelihood = fit_likelihood(
            ColumnMoments(*columns.T), ColumnMoments(*everything.T), recipe.scale == "column"
        )
    executor.standardise(likelihood)
    trained_range = ColumnMoments(*columns.T).range(likelihood.per_column)
    sizes = executor.count("validation"), executor.count("withheld")
    upcoming = data.timeline.validation if data.timeline else None
    return Prepared(
        executor,
        ids,
        _counts(rows, columns),
        likelihood,
        trained_range,
        forced,
        *sizes,
        data.attributes,
        None,
        upcoming,
    )


def divide(
    executor: Executor, data: Data, recipe: TrainRecipe, forced: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load the entries into their parts. Gives the pairs forced to train, and the training moments."""
    ids = (data.source.rows, data.source.columns)
    if not data.source.entry_count:
        raise EngineError("no_entries", "The matrix has no entries to train on.")
    edges = hash_limits(recipe.split)
    executor.load(data)
    forced = data.timeline.kept if data.timeline else forced
    forced = np.union1d(forced, _only_entries(executor, ids, recipe.split.seed, edges[0]))
    executor.divide(Division(recipe.split.seed, edges, forced, recipe.seed))
    rows, columns = _moments(executor, ids, "training")
    if not rows.any():
        raise EngineError(
            "no_entries", "Every entry is also in the validation or test matrix: none can train."
        )
    return forced, rows, columns


def _only_entries(executor: Executor, ids: tuple[Ids, Ids], seed: int, limit: np.uint64) -> np.ndarray:
    """The lowest pair hash of each id that would have no training entry."""
    keys = (row_keys(ids[0], seed), ids[1].hashes)
    buffers = executor.hold(*(np.column_stack([key, np.full(len(key), MASK, np.uint64)]) for key in keys))
    executor.epoch(lowest_hashes, buffers, part="all")
    lowest = np.concatenate([buffer[:, 1] for buffer in buffers.arrays()])
    return lowest[lowest > limit]


def _moments(executor: Executor, ids: tuple[Ids, Ids], part: Part) -> tuple[np.ndarray, np.ndarray]:
    buffers = executor.hold(np.zeros((len(ids[0]), 1)), np.zeros((len(ids[1]), len(MOMENTS))))
    executor.epoch(add_moments, buffers, part=part)
    return buffers.arrays()


def _counts(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows[:, COUNT].astype(np.int32), columns[:, COUNT].astype(np.int32)
