"""AdaDelta (Zeiler 2012)."""

from core.kernels.descent import ADADELTA
from core.learning.trainers.adaptive import Adaptive


class Adadelta(Adaptive):
    method, usual_rate = ADADELTA, 1.0

    def decays(self) -> tuple[float, float]:
        return self.options.rho, self.options.rho
