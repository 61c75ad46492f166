"""Entries that are learned on a transform of their values, and judged in the values' own units."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from core.data.layout import Factors, padded_width
from core.entries import Entries
from core.executor.protocol import Buffers, Part
from core.ids import SHARDS
from core.learning.correction import corrected
from core.learning.prepared import Prepared
from core.likelihood import Likelihood
from core.metrics import TRAINING_METRIC, Errors, Score

# Each step is judged on at most so many entries, and its correction fitted to so many.
JUDGED, CORRECTING = 300_000, 30_000
# Pairs scored at a time, so that the gathered lines stay in the cache.
BATCH = 4096


@dataclass(frozen=True, eq=False)
class Transformed(Prepared):
    # The metric that estimates are corrected for, if any.
    metric: str | None = TRAINING_METRIC

    @staticmethod
    def of(prepared: Prepared, likelihood: Likelihood, metric: str | None = TRAINING_METRIC) -> "Transformed":
        """The executor's entries must be on this scale."""
        shared = {field.name: getattr(prepared, field.name) for field in fields(Prepared)}
        return replace(Transformed(**shared), likelihood=likelihood, metric=metric)

    @cached_property
    def judged(self) -> Entries:
        """The entries that steer."""
        if self.validated:
            return self.executor.sample("validation", -(-self.validation_entries // JUDGED))
        return self.executor.sample("training", -(-self.training_entries // CORRECTING))

    def score(self, buffers: Buffers, size: int, part: Part = "validation") -> Score:
        if part == "training":
            # These errors estimate the noise of the scores, so they stay in their units.
            return super().score(buffers, size, part)
        arrays = buffers.arrays()
        shards = (self.executor.shard(part, shard) for shard in range(SHARDS))
        likelihood = self._corrected(_scores(arrays, size, self.judged))
        scored = ((_scores(arrays, size, entries), entries) for entries in shards)
        return _errors(likelihood, scored, self.error_cap)

    def judge(self, buffers: Buffers, size: int) -> Score:
        scores = _scores(buffers.arrays(), size, self.judged)
        return _errors(self._corrected(scores), [(scores, self.judged)], self.error_cap)

    def likelihood_for(self, factors: Factors) -> Likelihood:
        scores = _scores(factors.buffers(), factors.size, self.judged)
        return replace(self.likelihood, transform=self._corrected(scores).transform)

    def _corrected(self, scores: np.ndarray) -> Likelihood:
        likelihood = replace(self.likelihood, low=self.trained_range[0], high=self.trained_range[1])
        if self.metric is None:
            return likelihood
        some = slice(None, None, -(-len(scores) // CORRECTING))
        _, columns, targets = self.judged
        return corrected(likelihood, scores[some], targets[some], columns[some], self.metric)


def _scores(buffers: tuple[np.ndarray, np.ndarray], size: int, entries: Entries) -> np.ndarray:
    scores, width = np.empty(len(entries.values)), padded_width(size)
    for start in range(0, len(scores), BATCH):
        part = slice(start, start + BATCH)
        p, q = (buffers[side].take(entries[side][part], 0)[:, :width] for side in (0, 1))
        scores[part] = np.einsum("ij,ij->i", p, q)
    return scores


def _errors(likelihood: Likelihood, scored: Iterable[tuple[np.ndarray, Entries]], cap: float) -> Score:
    """From scores, and the standardised entries that they are for."""
    sums = np.zeros((2, len(Errors._fields)))
    for scores, (_, columns, targets) in scored:
        # Clipping would hide a score that is not finite; scores − scores keeps it in sight.
        estimates = likelihood.estimates(scores, columns) + (scores - scores)
        values = likelihood.values_of(targets, columns)
        # Rounding must not turn a zero into a tiny positive value.
        values = np.where(likelihood.is_positive(targets, columns), values, np.minimum(values, 0))
        own = Errors.between(estimates, values, likelihood.least(columns))
        scaled = Errors.of(np.clip((estimates - values) / likelihood.unit(columns), -cap, cap))
        sums += own, own._replace(squared=scaled.squared, absolute=scaled.absolute)
    return Score(*(Errors(*line) for line in sums.tolist()))
