"""AdaGrad (Duchi et al. 2011)."""

from core.kernels.descent import ADAGRAD
from core.learning.trainers.adaptive import Adaptive


class Adagrad(Adaptive):
    method, usual_rate = ADAGRAD, 0.05
