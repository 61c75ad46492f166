"""Entries that are ready to learn from: loaded into an executor, divided into parts and standardised."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from core.attributes import BothSides
from core.data.hashing import MASK, column_keys, row_keys
from core.data.layout import Factors, padded_width
from core.entries import Entries, Source, is_symmetric
from core.errors import EngineError
from core.executor.protocol import COLUMNS, ROWS, Buffers, Division, Executor, Part
from core.ids import SHARDS, Ids
from core.kernels.descent import CAP, ERROR_CAP, USUAL_CAPS
from core.kernels.splitting import COUNT, MOMENTS, add_bias_residuals, add_moments, lowest_hashes
from core.learning.response import fit_curve
from core.learning.transforms import transformed_likelihood
from core.likelihood import STRAIGHT, ColumnMoments, Curve, Likelihood, fit_likelihood
from core.metrics import TRAINING_METRIC, Errors, Score, check_values, find_metric
from core.model import Model
from core.observations import duplicates_rule
from core.outliers import NO_FENCES, Fences
from core.recipe import TrainRecipe
from core.split import MIN_VALIDATION, Data, hash_limits
from core.version import Metrics

Arrays = tuple[np.ndarray, np.ndarray]
HELD_OUT: tuple[Part, Part] = ("validation", "test")
# In a sample of at most `SPIKE_SAMPLE` validation values, the `SPIKES` farthest count as spikes.
SPIKE_SAMPLE, SPIKES = 100_000, 10
# A symmetric matrix is usually a network, where a bad link says little about either of its ends. So training
# takes no error to be more than this many σ, not even for the biases.
NETWORK_CAP = np.float32(1)
# The most entries that a refiner's round is scored on under a transform, and that a curve is fitted to.
JUDGED, CURVE_SAMPLE = 300_000, 30_000


@dataclass(frozen=True, eq=False)
class Prepared:
    """An executor's entries with their counts and scale. It scores factors on the held-out parts."""

    executor: Executor
    ids: tuple[Ids, Ids]
    # The number of training entries of each row and of each column.
    counts: tuple[np.ndarray, np.ndarray]
    likelihood: Likelihood
    # This and `forced` become the fields of `Version` with the same names.
    trained_range: np.ndarray
    forced: np.ndarray
    validation_entries: int = 0
    # The number of entries that the user's own validation or test matrix has too.
    withheld_entries: int = 0
    attributes: BothSides = (None, None)
    # With a transform, these are the errors of the mean plus biases on the untransformed values.
    plain_baseline: Metrics | None = None
    # With a time split, this is the whole validation period, some of whose ids are new.
    upcoming: Source | None = None
    symmetric: bool = False
    # Whether the entries are the medians of repeated measurements, and which of those are outliers.
    is_measured: bool = False
    fences: Fences = NO_FENCES
    # The most that one error adds to a loss, in units of σ. Errors in the values' own units are never capped.
    error_cap: float = np.inf
    # The metric that a response curve is fitted for. With None, there is no curve.
    metric: str | None = TRAINING_METRIC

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

    @property
    def caps(self) -> tuple[np.float32, np.float32]:
        """The largest error that SGD's factors learn from, and that its biases do."""
        return (NETWORK_CAP, NETWORK_CAP) if self.symmetric and not self.likelihood.binary else USUAL_CAPS

    def for_trainer(self) -> Self:
        """Cap each error in the loss, so that a few spikes cannot decide when training stops, or choose λ.

        The cap is as large as all but the farthest few values, so a real heavy tail counts in full.
        """
        if not self.validated:
            return self
        if self.caps != USUAL_CAPS:
            return replace(self, error_cap=float(NETWORK_CAP))
        distances = np.sort(np.abs(self.sample(SPIKE_SAMPLE).values))
        return replace(self, error_cap=float(max(ERROR_CAP, distances[-min(SPIKES, len(distances))])))

    def score(self, buffers: Buffers, size: int, part: Part = "validation") -> Score:
        sums = self.executor.score(buffers, part, padded_width(size), self.limits).tolist()
        return Score(Errors(sums[0], sums[1], sums[-1]), Errors(*sums[2:]))

    def judge(self, buffers: Buffers, size: int) -> Score:
        """Score the buffers on validation or, if that has too few entries, on training."""
        return self.score(buffers, size, "validation" if self.validated else "training")

    def measure(self, factors: Factors, curve: Curve = STRAIGHT) -> Metrics:
        """Return the metrics of each held-out part that has entries."""
        if curve.bends or self.likelihood.transform or self.likelihood.binary:
            buffers = factors.buffers()
            found = {part: self._score_in_numpy(buffers, factors.size, part, curve) for part in HELD_OUT}
        else:
            held = self.hold(factors)
            found = {part: self.score(held, factors.size, part) for part in HELD_OUT}
        return {part: score.errors.report() for part, score in found.items() if score.errors.entries}

    def measure_baseline(self, baseline: "Baseline") -> Metrics:
        """The mean plus biases has a response curve only where it must give probabilities."""
        factors = baseline.factors
        return self.measure(factors, self.curve_for(factors) if self.likelihood.binary else STRAIGHT)

    def curve_for(self, factors: Factors) -> Curve:
        """Return the response curve that these factors are served with."""
        return self._curve(factors.buffers(), factors.size)

    def sample(self, most: int) -> Entries:
        """Sample the validation entries or, if they are too few, the training entries."""
        if self.validated:
            return self.executor.sample("validation", -(-self.validation_entries // most))
        return self.executor.sample("training", -(-self.training_entries // most))

    @cached_property
    def _curve_sample(self) -> Entries:
        return self.sample(CURVE_SAMPLE)

    def _curve(self, buffers: Arrays, size: int) -> Curve:
        likelihood = self._judging(STRAIGHT)
        # A curve that is fitted to training entries is too steep, so it is used only where one is needed.
        if self.metric is None or not (self.validated or likelihood.transform or likelihood.binary):
            return STRAIGHT
        scores = _scores(buffers, size, self._curve_sample)
        return fit_curve(likelihood, scores, self._curve_sample, self.metric)

    def _judging(self, curve: Curve) -> Likelihood:
        return replace(self.likelihood, low=self.trained_range[0], high=self.trained_range[1], curve=curve)

    def _score_in_numpy(self, buffers: Arrays, size: int, part: Part, curve: Curve) -> Score:
        shards = (self.executor.shard(part, shard) for shard in range(SHARDS))
        return _errors(self._judging(curve), buffers, size, shards)

    def hold(self, factors: Factors) -> Buffers:
        return self.executor.hold(*factors.buffers())

    def on_all_entries(self) -> "Prepared":
        """Make every entry a training entry, on the same scale. This object cannot be used afterwards."""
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
    likelihood: Likelihood | None = None,
) -> Prepared:
    """Load the entries on the given scale, or on one with no transform. Jobs call `prepare` instead."""
    ids = data.ids
    forced, rows, columns = divide(executor, data, recipe)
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
        upcoming=upcoming,
        symmetric=is_symmetric(data.source),
        is_measured=duplicates_rule(data.source) == "median",
        fences=data.fences,
    )


def divide(executor: Executor, data: Data, recipe: TrainRecipe) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load the entries into their parts. Return the pairs that must train, and each side's moments."""
    ids = data.ids
    if not data.source.entry_count:
        raise EngineError("no_entries", "The matrix has no entries to train on.")
    edges = hash_limits(recipe.split)
    executor.load(data)
    forced = np.union1d(data.forced, _only_entries(executor, data.source, recipe.split.seed, edges[0]))
    executor.divide(Division(recipe.split.seed, edges, forced, recipe.seed))
    rows, columns = _moments(executor, ids, "training")
    if not rows.any():
        raise EngineError(
            "no_entries", "Every entry is also in the validation or test matrix: none can train."
        )
    return forced, rows, columns


def _only_entries(executor: Executor, source: Source, seed: int, limit: np.uint64) -> np.ndarray:
    """Return the lowest pair hash of each id that would otherwise have no training entry."""
    keys = (row_keys(source.rows, seed), column_keys(source.columns, seed, is_symmetric(source)))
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


# Pairs scored at a time, so that the gathered lines stay in the cache.
BATCH = 4096


@dataclass(frozen=True, eq=False)
class Transformed(Prepared):
    """Entries that are learned on a transform of their values, and scored in the values' own units."""

    # Whether a step's loss is that of its scores. A trainer takes too many steps to fit a curve for each.
    steers_by_scores: bool = False

    @staticmethod
    def of(prepared: Prepared, likelihood: Likelihood, metric: str | None = TRAINING_METRIC) -> "Transformed":
        """The executor's entries must be on this scale."""
        shared = {field.name: getattr(prepared, field.name) for field in fields(Prepared)}
        return replace(Transformed(**shared), likelihood=likelihood, metric=metric)

    @cached_property
    def judged(self) -> Entries:
        """The sample of entries that each step is scored on."""
        return self.sample(JUDGED if self.validated else CURVE_SAMPLE)

    def for_trainer(self) -> Self:
        return replace(super().for_trainer(), steers_by_scores=True)

    def score(self, buffers: Buffers, size: int, part: Part = "validation") -> Score:
        if part == "training":
            # These errors estimate the noise of the scores, so they stay in their units.
            return super().score(buffers, size, part)
        arrays = buffers.arrays()
        return self._score_in_numpy(arrays, size, part, self._curve(arrays, size))

    def judge(self, buffers: Buffers, size: int) -> Score:
        arrays = buffers.arrays()
        if not self.steers_by_scores:
            return _errors(self._judging(self._curve(arrays, size)), arrays, size, [self.judged])
        shown = _errors(self._judging(STRAIGHT), arrays, size, [self._curve_sample]).errors
        return Score(
            shown, super().score(buffers, size, "validation" if self.validated else "training").scaled
        )


def _scores(buffers: Arrays, size: int, entries: Entries) -> np.ndarray:
    scores, width = np.empty(len(entries.values)), padded_width(size)
    for start in range(0, len(scores), BATCH):
        part = slice(start, start + BATCH)
        p, q = (buffers[side].take(entries[side][part], 0)[:, :width] for side in (0, 1))
        scores[part] = np.einsum("ij,ij->i", p, q)
    return scores


def _errors(likelihood: Likelihood, buffers: Arrays, size: int, parts: Iterable[Entries]) -> Score:
    """Sum the errors of some factors on standardised entries."""
    plain, scaled = [], []
    for entries in parts:
        scores, (_, columns, targets) = _scores(buffers, size, entries), entries
        # Clipping would hide a score that is not finite; scores − scores keeps it in sight.
        estimates = likelihood.estimates(scores, columns) + (scores - scores)
        values = likelihood.values_of(targets, columns)
        # Rounding must not turn a zero into a tiny positive value.
        values = np.where(likelihood.is_positive(targets, columns), values, np.minimum(values, 0))
        plain.append(Errors.between(estimates, values, likelihood.least(columns), likelihood.binary))
        in_units = Errors.of((estimates - values) / likelihood.unit(columns))
        scaled.append(plain[-1]._replace(squared=in_units.squared, absolute=in_units.absolute))
    return Score(Errors.total(plain), Errors.total(scaled))


# Each pass serves one side; the fit has all but settled after three of each.
PASSES = 6


@dataclass(frozen=True, eq=False)
class Baseline:
    """The mean plus biases, which training starts from and which factors must beat."""

    factors: Factors
    # Each side's penalty: a bias is Σ residuals / (n + penalty).
    penalties: tuple[float, float]


def fit_baseline(prepared: Prepared, penalty: float | None = None) -> Baseline:
    """Fit the biases, one side at a time. Without a `penalty`, each side's is estimated from the data."""
    biases = [np.zeros(len(ids)) for ids in prepared.ids]
    penalties, explained = [0.0, 0.0], [0.0, 0.0]
    for side in (COLUMNS, ROWS) * (PASSES // 2):
        buffers = prepared.executor.hold(*(np.column_stack([b, np.zeros_like(b)]) for b in biases))
        prepared.executor.epoch(add_bias_residuals, buffers, part="training")
        sums, counts = buffers.arrays()[side][:, 1], prepared.counts[side]
        penalties[side] = (
            _likeliest_penalty(sums, counts, explained[1 - side]) if penalty is None else penalty
        )
        biases[side] = sums / np.maximum(counts + penalties[side], 1e-9)
        explained[side] = float(biases[side] @ sums) / prepared.training_entries
    p, q = (np.zeros((len(b), 0), np.float32) for b in biases)
    c, d = (b.astype(np.float32) for b in biases)
    return Baseline(Factors((p, q), (c, d)), (penalties[0], penalties[1]))


def _likeliest_penalty(sums: np.ndarray, counts: np.ndarray, explained: float) -> float:
    """The penalty with the highest marginal likelihood, if biases and noise are normal."""
    sizes, groups, members = np.unique(counts, return_inverse=True, return_counts=True)
    squares = np.bincount(groups, sums**2)
    entries = counts.sum()
    candidates = 2 ** np.arange(-2, 10, 0.25)[:, None]
    # Standardised values have a mean square of 1.
    left = np.maximum(
        entries * (1 - explained) - (squares / (sizes + candidates)).sum(axis=1), 1e-3 * entries
    )
    costs = entries * np.log(left) + (members * np.log1p(sizes / candidates)).sum(axis=1)
    return float(candidates[np.argmin(costs), 0])


def prepare(
    executor: Executor,
    data: Data,
    recipe: TrainRecipe,
    likelihood: Likelihood | None = None,
    like: Model | None = None,
) -> Prepared:
    """Load and divide the data, and put it on the scale that the recipe's transform needs.

    A refinement passes its parent's `likelihood`, to keep that scale. An update fits its scale afresh, but
    keeps the transform of the model that it is `like`.
    """
    prepared = standardised(executor, data, recipe, likelihood)
    if recipe.refine:
        # Refuse a metric now, and not after training.
        aiming_at(prepared, recipe.refine.metric)
    if likelihood:
        return Transformed.of(prepared, likelihood) if likelihood.transform else prepared
    if recipe.transform in ("none", "auto"):
        return prepared
    prepared = replace(prepared, plain_baseline=plain_baseline(prepared))
    # Standardised values have lost the digits that a logarithm needs, so the entries are read again.
    moments = ColumnMoments(*divide(executor, data, recipe)[2].T)
    likelihood = transformed_likelihood(
        executor, prepared.likelihood, moments, recipe.transform, prepared.ids[1], like
    )
    executor.standardise(likelihood)
    return Transformed.of(prepared, likelihood)


def aiming_at(prepared: Prepared, metric: str) -> Prepared:
    """Set the entries up to give the estimates that suit a metric, or refuse one that is undefined."""
    if not find_metric(metric).positive_only:
        return replace(prepared, metric=metric)
    check_values(metric, prepared.likelihood.low.min(), "the matrix")
    if prepared.validation_entries:
        _, columns, targets = prepared.executor.sample(
            "validation", -(-prepared.validation_entries // JUDGED)
        )
        # A validation matrix of the user's own may have other values too, which do not count.
        if not prepared.likelihood.is_positive(targets, columns).any():
            check_values(metric, min(prepared.likelihood.values_of(targets, columns).min(), 0), "validation")
    return measuring(prepared, metric)


def measuring(prepared: Prepared, metric: str | None) -> Transformed:
    """Set the entries up to give every metric. A response curve is fitted for the given one, if any."""
    return Transformed.of(prepared, prepared.likelihood.as_transformed(), metric)


def plain_baseline(prepared: Prepared) -> Metrics:
    """Score the mean plus biases by every metric. The entries must have no transform."""
    return measuring(prepared, TRAINING_METRIC).measure_baseline(fit_baseline(prepared))
