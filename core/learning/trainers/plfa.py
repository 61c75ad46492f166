"""PLFA: SGD whose learning rate is set by a swarm. The particles share one model and take an epoch each.

The position-transitional particle swarm (3), over one number: the learning rate.

A position is log₂(η / centre), and the centre moves to the best rate of each generation. On η itself the
ρ term, which pushes away from the origin, pins particles to the upper bound.
"""

from typing import Any

import numpy as np

from core.learning.prepared import Prepared
from core.learning.trainers.descent import Start, Trainer
from core.learning.trainers.sgd import FIRST_RATE
from core.metrics import Score
from core.options import PlfaOptions

# Particles stay within this many octaves of the centre for each epoch of a generation. A lower rate always
# gains at once, as it leaves less noise, so a free swarm would freeze long before the factors are learned.
REACH = 0.06
CROWDED = 0.05
# When gains stop, a few epochs at quickly falling rates take the noise out of the best state.
COOLING = 0.6 ** np.arange(1, 7)


class RateSwarm:
    def __init__(self, rate: float, options: PlfaOptions, seed: int) -> None:
        self.options = options
        self.random = np.random.default_rng(seed)
        self.reach = REACH * options.particles
        self.bounds = (options.min_learning_rate, options.max_learning_rate)
        self.centre = float(np.clip(rate, *self.bounds))
        self.positions = np.linspace(self.reach, -self.reach, options.particles)
        self.velocities = np.zeros(options.particles)
        self.own_best = self.positions.copy()
        self.own_gain = np.full(options.particles, -np.inf)

    @property
    def rates(self) -> np.ndarray:
        return np.clip(self.centre * 2**self.positions, *self.bounds)

    def move(self, gains: np.ndarray, may_cool: bool) -> None:
        """`gains` has what each particle's own epoch took off the validation error."""
        o = self.options
        # Gains dwindle as training goes on, so only their ranks within a generation carry over, and fade.
        ranks = np.argsort(np.argsort(gains, kind="stable"))
        self.own_gain -= 1
        better = ranks >= self.own_gain
        self.own_best[better], self.own_gain[better] = self.positions[better], ranks[better]
        best = self.positions[np.argmax(gains)]
        own, social = o.cognitive * self.random.random(len(gains)), o.social * self.random.random(len(gains))
        x, v = self.positions, self.velocities
        v = (
            o.inertia * v
            + own * (self.own_best - x)
            + social * (best - x)
            + o.transition * (own + social) * (x - v)
        )
        self.velocities = np.clip(v, -self.reach, self.reach)
        self.positions = np.clip(x + self.velocities, -self.reach, self.reach)
        self._scatter(np.argsort(-gains, kind="stable"))
        self.centre = float(np.clip(self.centre * 2 ** (best if may_cool else max(best, 0)), *self.bounds))

    def _scatter(self, best_first: np.ndarray) -> None:
        """A swarm at one rate could not tell whether to warm or cool, so none may crowd a better one."""
        for place, k in enumerate(best_first[1:], 1):
            if np.abs(self.positions[best_first[:place]] - self.positions[k]).min() < CROWDED * self.reach:
                self.positions[k], self.velocities[k] = self.random.uniform(-self.reach, self.reach), 0


class Plfa(Trainer):
    tolerance = 3e-4
    fixing_option = "min_learning_rate"

    def __init__(self, prepared: Prepared, start: Start, options: PlfaOptions) -> None:
        super().__init__(prepared, start, options)
        if options.min_learning_rate > PlfaOptions.min_learning_rate:
            self.fixed_rate = options.min_learning_rate
        self.swarm = RateSwarm(FIRST_RATE, options, start.seed)
        self.loss = prepared.judge(self.buffers, self.size).loss()
        self.gains: list[float] = []
        self.cooling: list[float] | None = None

    def next_rate(self) -> float:
        return self.cooling[0] if self.cooling else float(self.swarm.rates[len(self.gains)])

    def observe(self, score: Score, warming: bool) -> dict[str, Any]:
        if self.cooling:
            self.cooling.pop(0)
            return {}
        details = {"swarm": (self.swarm.rates * self.damping).tolist()}
        # Scoring a particle by the error itself would always favour the last one.
        self.gains.append(self.loss - score.loss())
        self.loss = score.loss()
        if len(self.gains) == self.options.particles:
            self.swarm.move(np.array(self.gains), may_cool=not warming)
            self.gains = []
        return details

    def settle(self) -> bool:
        self.restore()
        self.cooling = (self.rates[-1] / self.damping * COOLING).tolist() if self.rates else None
        return self.cooling is not None

    def finished(self) -> bool:
        return self.cooling == []
