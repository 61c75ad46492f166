"""Gibbs sampling (Salakhutdinov and Mnih 2008) from a trained start. It rejects no round: validation
judges the running average.

That average is a sum of many products PQᵀ. After each round it is cut back to its strongest axes, so it
serves from ordinary arrays, only wider.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from core.data.hashing import stream_key
from core.data.layout import Factors, aligned_zeros, centred, padded_width, principal
from core.kernels import gibbs
from core.learning.loop import Fitted, Step
from core.learning.prepared import Prepared
from core.learning.refiners.penalties import SIDES, LearnedPenalties, Moments, as_stored, free_lanes
from core.learning.refiners.sequential import Refiner
from core.objectives.metrics import find_metric
from core.options import BayesOptions
from core.recipe import RefineRecipe

# Each lane's precision has the prior Gamma(1, PRIOR_RATE).
PRIOR_RATE = 1.0
# The least variance that a lane's prior has in the first sweep.
START_VARIANCE = 0.04
# Degrees of freedom tried for the spread of noise levels between ids.
FREEDOMS = 2.0 ** np.arange(2, 10)
# Uneven noise helps with ratings and harms with heavy tails, so a chain of each kind runs this many rounds.
TRIAL_ROUNDS = 4


class Chain:
    def __init__(
        self, prepared: Prepared, start: Factors, recipe: RefineRecipe, options: BayesOptions, uneven: bool
    ) -> None:
        self.prepared, self.seed, self.options, self.uneven = prepared, recipe.seed, options, uneven
        self.noise_freedom = find_metric(recipe.metric).noise_freedom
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
        # For each side, the running averages of each id's noise and posterior variance.
        self.uncertainty = [np.zeros((2, len(n))) for n in prepared.counts]

    def run_round(self) -> None:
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
        key = stream_key(self.seed, self.sweeps, side)
        random = np.random.default_rng(key)
        found = np.zeros((len(counts), 2))
        weights = np.sqrt(self.levels[side] * self.precision).astype(np.float32)
        own = (self.buffers[side][:-1], sums[:-1], prepared.ids[side].hashes.copy(), weights, found)
        other = (self.buffers[1 - side], np.sqrt(self.levels[1 - side]).astype(np.float32))
        prepared.executor.side(
            gibbs.gibbs_sweep, side, own, *other, self._prior(side, random), key, self.noise_freedom
        )
        squares, variance = found.T
        if self.uneven:
            freedom = self._likeliest_freedom(side, self.precision * squares)
            self.levels[side] = (
                2 * random.standard_gamma((freedom + counts) / 2) / (freedom + self.precision * squares)
            )
        rate = 1e-4 + self.levels[side] @ squares / 2
        self.precision = min(float(random.standard_gamma(1 + prepared.training_entries / 2) / rate), 1e5)
        return np.stack([1 / self.levels[side], variance])

    def _prior(self, side: int, random: np.random.Generator) -> np.ndarray:
        """A draw from each lane's normal-gamma posterior."""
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


class Bayes(Refiner):
    usual_steps = 40
    tolerance = 2e-5

    def start(self, factors: Factors, size: int) -> None:
        prepared, options = self.prepared, self.options
        start = principal(centred(factors, prepared.counts), prepared.counts, size)
        kinds = (False, True) if options.uneven_noise is None else (options.uneven_noise,)
        self.chains = [Chain(prepared, start, self.recipe, options, uneven) for uneven in kinds]
        self.leader = self.chains[0]

    def step(self) -> Step:
        scores = {}
        for chain in self.chains if self.prepared.validated else self.chains[:1]:
            chain.run_round()
            scores[chain] = self.prepared.judge(self.prepared.hold(chain.average), chain.average.size)
        self.leader = min(scores, key=lambda chain: scores[chain].loss(self.recipe.metric))
        if self.leader.rounds >= TRIAL_ROUNDS:
            self.chains = [self.leader]
        details = {"sweeps": self.leader.sweeps, "uneven_noise": self.leader.uneven}
        return Step(scores[self.leader], details, warming=self.leader.rounds <= TRIAL_ROUNDS)

    def keep(self) -> None:
        self.best = self.leader.average, self.leader.uncertainty, self.leader.rounds, self.leader.uneven

    def snapshot(self) -> Fitted:
        average, uncertainty, rounds, uneven = self.best
        counts, size = self.prepared.counts, average.size
        # The average has a basis of its own, so the prior for fold-in is fitted to it.
        error = self.prepared.score(self.prepared.hold(average), size, "training").loss() ** 2
        priors = LearnedPenalties(counts, size, padded_width(size), error).priors(average.buffers(), error)
        return Fitted(
            average,
            (as_stored(0, size, priors[0]), as_stored(1, size, priors[1])),
            {"rounds": list(range(1, rounds + 1)), "chosen": {"uneven_noise": uneven}},
            noise=(uncertainty[0][0], uncertainty[1][0]) if uneven else None,
            variance=(uncertainty[0][1], uncertainty[1][1]),
        )

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        for number in trace["rounds"]:
            self.leader.run_round()
            report(number, number / len(trace["rounds"]))
        self.keep()
        return self.snapshot()
