"""The trainers, which learn factors one epoch at a time: SGD, PLFA, Adam, AdaGrad and AdaDelta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from core.data.hashing import mix, stream_key
from core.data.layout import FIRST, Factors, padded_width
from core.errors import Diverged
from core.executor.protocol import Buffers
from core.kernels.descent import (
    ADADELTA,
    ADAGRAD,
    ADAM,
    BIAS_PENALTY,
    Adaptation,
    adaptive_epoch,
    sgd_epoch,
)
from core.kernels.random import fill_normal
from core.kernels.vector import LANES, NARROW, WIDE, line_type
from core.learning.loop import Fitted, Learner, Step
from core.learning.prepared import Baseline, Prepared
from core.metrics import Score
from core.options import AdaptiveOptions, PlfaOptions, SgdOptions, TrainerOptions

# Each divergence divides the rates by this.
BACK_OFF = 4
# Training goes on while an epoch multiplies the factors' mean square by this, since on thin data the
# validation error lags far behind it. The rate also stays up until that mean square has reached EMERGED.
GROWTH, EMERGED = 1.02, 1e-4
# Distances have a few strong axes and many weak ones, which emerge only after a plateau. So training waits
# this many times as long for a gain.
SYMMETRIC_PATIENCE = 3


@dataclass(frozen=True, eq=False)
class Start:
    """The factors that a trainer begins with, and the penalties and seed that it trains with."""

    factors: Factors
    regularization: float
    bias_penalties: tuple[float, float]
    seed: int


def small_start(prepared: Prepared, baseline: Baseline, size: int, spread: float, seed: int) -> Factors:
    """Start from the baseline's biases and small random factors."""
    return Factors(random_vectors(prepared, size, spread, seed), baseline.factors.biases)


def random_vectors(prepared: Prepared, size: int, spread: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw normal factors for both sides. Each id's depend only on its hash and the seed."""
    vectors = [np.empty((len(ids), size), np.float32) for ids in prepared.ids]
    for side, ids in enumerate(prepared.ids):
        fill_normal(vectors[side], 0, size, mix(ids.hashes ^ stream_key(seed, side)), spread)
    return vectors[0], vectors[1]


class Trainer(Learner):
    """The base of all trainers. It records each epoch's learning rate, and recovers from divergence.

    A subclass chooses the rates, and may replace the SGD epoch.
    """

    usual_steps = 80
    # Whether its epoch is plain SGD, so that an update can continue from its rates on a fixed schedule.
    runs_sgd = True
    # The rate, if the user fixed it, and the option that did: divergence then fails instead of lowering it.
    fixed_rate: float | None = None
    fixing_option = "learning_rate"

    def __init__(self, prepared: Prepared, start: Start, options: Any) -> None:
        self.prepared, self.start, self.options = prepared, start, options
        self.patience = options.patience * (SYMMETRIC_PATIENCE if prepared.symmetric else 1)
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
        """Adapt the learning rate to this epoch's score. Return the fields to add to the job's history."""
        return {}

    def finished(self) -> bool:
        return False

    def hold(self, factors: Factors) -> Buffers:
        width = padded_width(factors.size)
        return self.prepared.executor.hold(*factors.buffers(width + width % WIDE * (width > NARROW)))

    def run_epoch(self, rate: float, order: int) -> None:
        keep = tuple(math.exp(-rate * penalty) for penalty in self.start.bias_penalties)
        line = line_type(self.buffers.columns.shape[1])
        args = (line, float(rate), float(self.start.regularization), keep, self.prepared.caps)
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
        """Say whether the factors are still bounded. A row that diverges takes its columns with it."""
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


FIRST_RATE = 0.02


class Sgd(Trainer):
    """SGD, the paper's (2), with a learning rate that decays by a constant factor."""

    def __init__(self, prepared: Prepared, start: Start, options: SgdOptions) -> None:
        super().__init__(prepared, start, options)
        self.fixed_rate = options.learning_rate

    def next_rate(self) -> float:
        return (self.fixed_rate or FIRST_RATE) * self.options.decay ** len(self.rates)


class Scheduled(Trainer):
    """SGD at the given rates, to their end."""

    def __init__(
        self, prepared: Prepared, start: Start, options: TrainerOptions, rates: Sequence[float]
    ) -> None:
        super().__init__(prepared, start, options)
        self.schedule = rates

    def next_rate(self) -> float:
        return self.schedule[len(self.rates)]

    def finished(self) -> bool:
        return len(self.rates) == len(self.schedule)


# Particles stay within this many octaves of the centre for each epoch of a generation. A lower rate always
# gains at once, as it leaves less noise, so a free swarm would freeze long before the factors are learned.
REACH = 0.06
CROWDED = 0.05
# When gains stop, a few epochs at quickly falling rates take the noise out of the best state.
COOLING = 0.6 ** np.arange(1, 7)


class RateSwarm:
    """The position-transitional particle swarm (3), over one number: the learning rate.

    A position is log₂(η / centre), and the centre moves to the best rate of each generation. On η itself the
    ρ term, which pushes away from the origin, would pin particles to the upper bound.
    """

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
    """SGD whose learning rate is set by a swarm. The particles share one model and take an epoch each."""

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


class Adaptive(Trainer):
    """The base of the trainers whose step size adapts to each parameter, entry by entry."""

    runs_sgd = False
    method: int
    usual_rate: float

    def __init__(self, prepared: Prepared, start: Start, options: AdaptiveOptions) -> None:
        super().__init__(prepared, start, options)
        self.fixed_rate = options.learning_rate

    def decays(self) -> tuple[float, float]:
        return 0, 0

    def next_rate(self) -> float:
        return self.fixed_rate or self.usual_rate

    def hold(self, factors: Factors) -> Buffers:
        state_end = 3 * padded_width(factors.size)
        buffers = factors.buffers(state_end + LANES)
        for buffer, counts, penalty in zip(
            buffers, self.prepared.counts, self.start.bias_penalties, strict=True
        ):
            buffer[:-1, state_end + BIAS_PENALTY] = penalty / np.maximum(counts, 1)
        return self.prepared.executor.hold(*buffers)

    def run_epoch(self, rate: float, order: int) -> None:
        numbers = map(np.float32, (rate, *self.decays(), self.options.epsilon))
        args = (Adaptation(self.method, *numbers), float(self.start.regularization))
        self.prepared.executor.epoch(adaptive_epoch, self.buffers, *args, part="training", order=order)


class Adam(Adaptive):
    """Adam (Kingma and Ba 2014)."""

    method, usual_rate = ADAM, 0.001

    def decays(self) -> tuple[float, float]:
        return self.options.beta1, self.options.beta2


class Adagrad(Adaptive):
    """AdaGrad (Duchi et al. 2011)."""

    method, usual_rate = ADAGRAD, 0.05


class Adadelta(Adaptive):
    """AdaDelta (Zeiler 2012)."""

    method, usual_rate = ADADELTA, 1.0

    def decays(self) -> tuple[float, float]:
        return self.options.rho, self.options.rho
