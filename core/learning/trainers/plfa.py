"""PLFA: SGD whose learning rate is set by a swarm. The particles share one model and take an epoch each."""

from typing import Any

import numpy as np

from core.learning.prepared import Prepared
from core.learning.trainers.descent import Start, Trainer
from core.learning.trainers.sgd import FIRST_RATE
from core.learning.trainers.swarm import RateSwarm
from core.objectives.metrics import Score
from core.options import PlfaOptions

# When gains stop, a few epochs at quickly falling rates take the noise out of the best state.
COOLING = 0.6 ** np.arange(1, 7)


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
