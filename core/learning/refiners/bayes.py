"""Gibbs sampling (Salakhutdinov and Mnih 2008) from a trained start. No round is rejected, since validation
scores the running average of the samples.

That average is a sum of many products PQᵀ. After each round it is cut back to its strongest axes, so it
serves from ordinary arrays, only wider.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from core.data.hashing import stream_key
from core.data.layout import Factors, aligned_zeros, centred, padded_width, principal
from core.kernels import gibbs
from core.learning.loop import Fitted, Step
from core.learning.refiners.priors import (
    SIDES,
    LearnedPenalties,
    Moments,
    PriorRegression,
    as_stored,
    free_lanes,
)
from core.learning.refiners.sequential import Refiner
from core.metrics import find_metric
from core.recipe import RefineRecipe

# Each lane's precision has the prior Gamma(1, PRIOR_RATE).
PRIOR_RATE = 1.0
# The least variance that a lane's prior has in the first sweep.
START_VARIANCE = 0.04
# Degrees of freedom tried for the spread of noise levels between ids.
FREEDOMS = 2.0 ** np.arange(2, 10)
# The learned prior keeps its first variance for this many sweeps, while unused factors grow.
HELD_SWEEPS = 2


class Bayes(Refiner):
    usual_steps, trial_steps = 40, 4
    tolerance = 2e-5

    @classmethod
    def variants(cls, recipe: RefineRecipe, options: Any) -> list[tuple[RefineRecipe, Any]]:
        """Also try a noise level for each id, which helps with ratings and harms with heavy tails."""
        kinds = (False, True) if options.uneven_noise is None else (options.uneven_noise,)
        priors = super().variants(recipe, options)
        return [(own, replace(options, uneven_noise=uneven)) for own, _ in priors for uneven in kinds]

    def start(self, factors: Factors, size: int) -> None:
        prepared = self.prepared
        start = principal(centred(factors, prepared.counts), prepared.counts, size)
        self.noise_freedom = find_metric(self.recipe.metric).noise_freedom
        self.size, self.width = start.size, padded_width(start.size)
        self.buffers = start.buffers()
        self.precision = 1 / max(
            prepared.score(prepared.hold(start), self.size, "training").loss() ** 2, 1e-4
        )
        # Each id's noise precision relative to the rest.
        self.levels = [np.ones(len(n)) for n in prepared.counts]
        self.groups = [np.unique(n, return_counts=True) for n in prepared.counts]
        self.rounds = self.sweeps = 0
        self.average = start
        variance = START_VARIANCE * math.sqrt(20 / self.size)
        learned = SIDES if self.recipe.prior == "learned" else ()
        self.regressions = [PriorRegression(prepared, side, self.size, variance) for side in learned]
        # For each side, the running averages of each id's noise and posterior variance.
        self.uncertainty = [np.zeros((2, len(n))) for n in prepared.counts]

    def step(self) -> Step:
        self._round()
        score = self.prepared.judge(self.prepared.hold(self.average), self.average.size)
        details = {"sweeps": self.sweeps, "uneven_noise": self.options.uneven_noise}
        return Step(score, details, warming=self.rounds <= self.trial_steps)

    def keep(self) -> None:
        self.best = self.average, self.uncertainty, self.rounds

    def snapshot(self) -> Fitted:
        average, uncertainty, rounds = self.best
        counts, size = self.prepared.counts, average.size
        # The average has a basis of its own, so the prior for fold-in is fitted to it.
        error = self.prepared.score(self.prepared.hold(average), size, "training").loss() ** 2
        priors = LearnedPenalties(counts, size, padded_width(size), error).priors(average.buffers(), error)
        return Fitted(
            average,
            (as_stored(0, size, priors[0]), as_stored(1, size, priors[1])),
            {"rounds": list(range(1, rounds + 1))},
            noise=(uncertainty[0][0], uncertainty[1][0]) if self.options.uneven_noise else None,
            variance=(uncertainty[0][1], uncertainty[1][1]),
        )

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        for number in trace["rounds"]:
            self._round()
            report(number, number / len(trace["rounds"]))
        self.keep()
        return self.snapshot()

    def _round(self) -> None:
        # The mean that a line was drawn around is a quieter estimate than the draw (Rao-Blackwell).
        sums = [aligned_zeros(*buffer.shape) for buffer in self.buffers]
        uncertainty = [np.zeros_like(one) for one in self.uncertainty]
        for _ in range(self.options.sweeps):
            self.sweeps += 1
            for side in SIDES:
                uncertainty[side] += self._sample(side, sums[side]) / self.options.sweeps
        for buffer in sums:
            buffer /= self.options.sweeps
        self.rounds += 1
        # Later rounds weigh more, which forgets the start without setting a burn-in aside.
        share = 2 / (self.rounds + 1)
        self.average = self._blend(
            centred(Factors.of((sums[0], sums[1]), self.size), self.prepared.counts), share
        )
        self.uncertainty = [
            old + share * (new - old) for old, new in zip(self.uncertainty, uncertainty, strict=True)
        ]

    def _blend(self, new: Factors, share: float) -> Factors:
        old, shares = self.average, (math.sqrt(1 - share), math.sqrt(share))
        p, q = (np.hstack([shares[0] * old.vectors[s], shares[1] * new.vectors[s]]) for s in SIDES)
        c, d = (old.biases[s] + share * (new.biases[s] - old.biases[s]) for s in SIDES)
        return principal(Factors((p, q), (c, d)), self.prepared.counts, round(self.options.width * self.size))

    def _sample(self, side: int, sums: np.ndarray) -> np.ndarray:
        """Draw one side's prior, its vectors, then the noise. Returns each id's noise and variance."""
        prepared, counts = self.prepared, self.prepared.counts[side]
        key = stream_key(self.recipe.seed, self.sweeps, side)
        random = np.random.default_rng(key)
        found = np.zeros((len(counts), 2))
        weights = np.sqrt(self.levels[side] * self.precision).astype(np.float32)
        prior, prior_means = self._prior(side, random), aligned_zeros(len(counts), 0)
        if self.regressions:
            regression, levels = self.regressions[side], (self.levels[0] * self.precision, self.levels[1])
            regression.draw(
                prepared, self.buffers, levels, self.noise_freedom, key, adapt=self.sweeps > HELD_SWEEPS
            )
            prior_means, prior[gibbs.PRECISION] = regression.prior_means, regression.precision
        own = (
            self.buffers[side][:-1],
            prior_means,
            sums[:-1],
            prepared.ids[side].hashes.copy(),
            weights,
            found,
        )
        other = (self.buffers[1 - side], np.sqrt(self.levels[1 - side]).astype(np.float32))
        prepared.executor.side(gibbs.gibbs_sweep, side, own, *other, prior, key, self.noise_freedom)
        squares, variance = found.T
        if self.options.uneven_noise:
            freedom = self._likeliest_freedom(side, self.precision * squares)
            self.levels[side] = (
                2 * random.standard_gamma((freedom + counts) / 2) / (freedom + self.precision * squares)
            )
        rate = 1e-4 + self.levels[side] @ squares / 2
        self.precision = min(float(random.standard_gamma(1 + prepared.training_entries / 2) / rate), 1e5)
        return np.stack([1 / self.levels[side], variance])

    def _prior(self, side: int, random: np.random.Generator) -> np.ndarray:
        """Draw each lane's prior from its normal-gamma posterior."""
        own, other = (Moments.of(self.buffers[s], self.prepared.counts[s]) for s in (side, 1 - side))
        n, free = len(self.prepared.counts[side]), free_lanes(side, self.size, self.width)
        variance = own.variance
        if self.sweeps == 1:
            # A trainer leaves the factors that it could not use near zero, where a chain would stick.
            variance = np.maximum(variance, START_VARIANCE)
        precision = random.standard_gamma(1 + n / 2, self.width) / (
            PRIOR_RATE + n * (variance + own.mean**2 / (n + 1)) / 2
        )
        prior = np.empty((4, self.width), np.float32)
        prior[gibbs.MEAN] = own.mean * n / (n + 1) + random.standard_normal(self.width) / np.sqrt(
            precision * (n + 1)
        )
        prior[gibbs.PRECISION], prior[gibbs.EXPOSURE], prior[gibbs.FREE] = precision, other.exposure, free
        return prior

    def _likeliest_freedom(self, side: int, squares: np.ndarray) -> float:
        """ν of the levels' Gamma(ν/2, ν/2) prior, by marginal likelihood."""
        sizes, members = self.groups[side]
        counts = self.prepared.counts[side]

        def likelihood(nu: float) -> float:
            gammas = members @ np.array([math.lgamma((nu + n) / 2) for n in sizes.tolist()])
            constant = len(counts) * (nu / 2 * math.log(nu) - math.lgamma(nu / 2))
            return gammas + constant - (nu + counts) @ np.log(nu + squares) / 2

        return float(max(FREEDOMS, key=likelihood))
