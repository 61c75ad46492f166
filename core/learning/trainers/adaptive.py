"""What the trainers share whose step adapts to each parameter, entry by entry."""

import numpy as np

from core.data.layout import Factors, padded_width
from core.executor.protocol import Buffers
from core.kernels.descent import BIAS_PENALTY, Adaptation, adaptive_epoch
from core.kernels.vector import LANES
from core.learning.prepared import Prepared
from core.learning.trainers.descent import Start, Trainer
from core.options import AdaptiveOptions


class Adaptive(Trainer):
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
