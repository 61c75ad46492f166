"""What all trainers share: the start, the record of rates, and recovery from divergence."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from core.data.hashing import mix, stream_key
from core.data.layout import FIRST, Factors, padded_width
from core.errors import Diverged
from core.executor.protocol import Buffers
from core.kernels.descent import NARROW, sgd_epoch
from core.kernels.random import fill_normal
from core.kernels.vector import WIDE
from core.learning.baseline import Baseline
from core.learning.loop import Fitted, Learner, Step
from core.learning.prepared import Prepared
from core.metrics import Score

# Each divergence divides the rates by this.
BACK_OFF = 4
# Training goes on while an epoch multiplies the factors' mean square by this, since on thin data the
# validation error lags far behind it. The rate also stays up until that mean square has reached EMERGED.
GROWTH, EMERGED = 1.02, 1e-4


@dataclass(frozen=True, eq=False)
class Start:
    factors: Factors
    regularization: float
    bias_penalties: tuple[float, float]
    seed: int


def small_start(prepared: Prepared, baseline: Baseline, size: int, spread: float, seed: int) -> Factors:
    """The baseline's biases, and random factors keyed by each id."""
    vectors = [np.empty((len(ids), size), np.float32) for ids in prepared.ids]
    for side, ids in enumerate(prepared.ids):
        fill_normal(vectors[side], 0, size, mix(ids.hashes ^ stream_key(seed, side)), spread)
    return Factors((vectors[0], vectors[1]), baseline.factors.biases)


class Trainer(Learner):
    """A subclass chooses each epoch's rate, and may replace the SGD epoch."""

    usual_steps = 80
    # Its epoch is SGD's, so an update can go on from its rates on a fixed schedule.
    runs_sgd = True
    # The rate, if the user fixed it, and the option that did: divergence then fails instead of lowering it.
    fixed_rate: float | None = None
    fixing_option = "learning_rate"

    def __init__(self, prepared: Prepared, start: Start, options: Any) -> None:
        self.prepared, self.start, self.options = prepared, start, options
        self.patience = options.patience
        self.size = start.factors.size
        self.buffers = self.hold(start.factors)
        self.best = self.buffers.copy()
        # The rate of each epoch that led to the current state, and to the best.
        self.rates: list[float] = []
        self.best_rates: list[float] = []
        self.damping = 1.0
        # No standardised training value is beyond √n, so no useful factor or bias is far beyond it.
        self.ceiling = (
            10 + 2 * math.sqrt(prepared.training_entries) + 10 * float(np.abs(self.buffers.columns).max())
        )
        self.energy = self._energy()

    def next_rate(self) -> float:
        raise NotImplementedError

    def observe(self, score: Score, warming: bool) -> dict[str, Any]:
        """Hear how the epoch went; returns details for the history."""
        return {}

    def finished(self) -> bool:
        return False

    def hold(self, factors: Factors) -> Buffers:
        width = padded_width(factors.size)
        return self.prepared.executor.hold(*factors.buffers(width + width % WIDE * (width > NARROW)))

    def run_epoch(self, rate: float, order: int) -> None:
        keep = tuple(math.exp(-rate * penalty) for penalty in self.start.bias_penalties)
        args = (float(rate), float(self.start.regularization), keep)
        self.prepared.executor.epoch(sgd_epoch, self.buffers, *args, part="training", order=order)

    def step(self) -> Step:
        while True:
            rate = self.next_rate() * self.damping
            self.advance(rate)
            score = self.prepared.judge(self.buffers, self.size)
            if score.finite and self.sound():
                break
            self._recover(rate)
        before, self.energy = self.energy, self._energy()
        growing = self.energy > GROWTH * before
        details = {"learning_rate": rate} | self.observe(score, growing and self.energy < EMERGED)
        return Step(score, details, growing, self.finished())

    def advance(self, rate: float) -> None:
        self.run_epoch(rate, int(stream_key(self.start.seed, len(self.rates))) % 2**16)
        self.rates.append(rate)

    def sound(self) -> bool:
        """A row that blows up takes its columns with it, so the columns alone tell."""
        return bool(np.abs(self.buffers.columns[:, : FIRST + self.size]).max() < self.ceiling)

    def keep(self) -> None:
        self.best.assign(self.buffers)
        self.best_rates = list(self.rates)

    def restore(self) -> None:
        self.buffers.assign(self.best)
        self.rates = list(self.best_rates)

    def snapshot(self) -> Fitted:
        priors = np.zeros((2, 3, self.size + 1), np.float32)
        priors[:, 2, :-1] = self.start.regularization
        priors[:, 1, -1] = self.start.bias_penalties
        trace = {"rates": self.best_rates, "bias_penalties": list(self.start.bias_penalties)}
        return Fitted(Factors.of(self.best.arrays(), self.size), (priors[0], priors[1]), trace)

    def _recover(self, rate: float) -> None:
        if self.fixed_rate is not None:
            raise Diverged(
                f"Training diverged with {self.fixing_option} {self.fixed_rate:g}; lower it, or leave it out."
            )
        if rate < 1e-12:
            raise Diverged("Training diverged at every learning rate; check the values for extreme outliers.")
        self.damping /= BACK_OFF
        self.restore()

    def _energy(self) -> float:
        factors = self.buffers.columns[:, FIRST : FIRST + self.size]
        return float(np.einsum("ij,ij->", factors, factors)) / factors.size
