"""Adam (Kingma and Ba 2014)."""

from core.kernels.descent import ADAM
from core.learning.trainers.adaptive import Adaptive


class Adam(Adaptive):
    method, usual_rate = ADAM, 0.001

    def decays(self) -> tuple[float, float]:
        return self.options.beta1, self.options.beta2
