"""Choosing λ on validation.

A run that passes its best and gets worse wants a larger λ; one that never does wants a smaller. So the search
walks one way from its first guess, and the best run is the result: nothing is trained twice.
"""

from collections.abc import Callable
from dataclasses import dataclass

from core.learning.loop import Fitted
from core.run import Progress

FIRST_GUESS = 0.02
LARGER = (0.032, 0.05, 0.08, 0.125, 0.2, 0.32)
SMALLER = (0.01, 0.005, 0.002, 0.0005)
# The walk goes on while each step lowers the loss by this share.
WORTHWHILE = 1e-3
# With nothing to validate on, err on the side of too much.
BLIND = 0.05


@dataclass(frozen=True, eq=False)
class Trial:
    regularization: float
    fitted: Fitted
    loss: float
    overfitted: bool
    history: list[Progress]


def search(attempt: Callable[[float], Trial]) -> Trial:
    best = attempt(FIRST_GUESS)
    for regularization in LARGER if best.overfitted else SMALLER:
        trial, mark = attempt(regularization), best.loss
        best = trial if trial.loss < mark else best
        if trial.loss > mark * (1 - WORTHWHILE):
            break
    return best
