"""The position-transitional particle swarm (3), over one number: the learning rate.

A position is log₂(η / centre), and the centre moves to the best rate of each generation. On η itself the
ρ term, which pushes away from the origin, pins particles to the upper bound.
"""

import numpy as np

from core.options import PlfaOptions

# Particles stay within this many octaves of the centre for each epoch of a generation. A lower rate always
# gains at once, as it leaves less noise, so a free swarm would freeze long before the factors are learned.
REACH = 0.06
CROWDED = 0.05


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
