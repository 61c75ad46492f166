"""SGD, (2), on a schedule that is fixed beforehand."""

from collections.abc import Sequence

from core.learning.prepared import Prepared
from core.learning.trainers.descent import Start, Trainer
from core.options import SgdOptions, TrainerOptions

FIRST_RATE = 0.02


class Sgd(Trainer):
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
