"""Adam (Kingma and Ba 2014), AdaGrad (Duchi et al. 2011) and AdaDelta (Zeiler 2012), entry by entry."""

import numpy as np

from core.data.layout import Factors, padded_width
from core.data.problem import Problem
from core.executor.protocol import Tables
from core.kernels.descent import ADADELTA, ADAGRAD, ADAM, adaptive_epoch
from core.kernels.vector import LANES
from core.learning.trainers.descent import Start, Trainer
from core.options import AdaptiveOptions


class Adaptive(Trainer):
    method: int
    usual_rate: float

    def __init__(self, problem: Problem, start: Start, options: AdaptiveOptions) -> None:
        super().__init__(problem, start, options)
        self.fixed_rate = options.learning_rate

    def decays(self) -> tuple[float, float]:
        return 0, 0

    def next_rate(self) -> float:
        return self.fixed_rate or self.usual_rate

    def hold(self, factors: Factors) -> Tables:
        state_end = 3 * padded_width(factors.size)
        tables = factors.tables(state_end + LANES)
        for table, counts, penalty in zip(
            tables, self.problem.counts, self.start.bias_penalties, strict=True
        ):
            table[:-1, state_end + 2] = penalty / np.maximum(counts, 1)
        return self.problem.executor.hold(*tables)

    def run_epoch(self, rate: float, order: int) -> None:
        settings = tuple(np.float32(value) for value in (rate, *self.decays(), self.options.epsilon))
        args = (self.method, settings, float(self.start.regularization))
        self.problem.executor.epoch(adaptive_epoch, self.tables, *args, part="training", order=order)


class Adam(Adaptive):
    method, usual_rate = ADAM, 0.001

    def decays(self) -> tuple[float, float]:
        return self.options.beta1, self.options.beta2


class Adagrad(Adaptive):
    method, usual_rate = ADAGRAD, 0.05


class Adadelta(Adaptive):
    method, usual_rate = ADADELTA, 1.0

    def decays(self) -> tuple[float, float]:
        return self.options.rho, self.options.rho
