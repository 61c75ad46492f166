"""The one loop that drives every algorithm: progress, cancelling, keeping the best, and stopping."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from core.data.layout import Factors
from core.executor.protocol import Executor
from core.learning.prepared import Prepared
from core.metrics import TRAINING_METRIC, Score
from core.model import LearnedPrior
from core.run import Progress, Run

MANY_ENTRIES = 4_000_000


def is_large(executor: Executor) -> bool:
    """Say whether a user waits for each round and trial, so that those which gain little are left out."""
    return executor.count("training") >= MANY_ENTRIES


@dataclass(frozen=True)
class Step:
    """The result of one epoch or round."""

    score: Score
    details: dict[str, Any] = field(default_factory=dict)
    # The curve may be flat, but the algorithm has not begun its real work: do not count this as a stall.
    warming: bool = False
    last: bool = False


@dataclass(frozen=True, eq=False)
class Fitted:
    """What an algorithm found. Each pair has the rows' part first, and then the columns'."""

    factors: Factors
    # The priors, in the form of `core.model.Side.prior`.
    priors: tuple[np.ndarray, np.ndarray]
    # The schedule, as JSON: the learning rates or rounds that a refit repeats.
    trace: dict[str, Any]
    # Each id's noise and posterior variance, where the algorithm knows them.
    noise: tuple[np.ndarray, np.ndarray] | None = None
    variance: tuple[np.ndarray, np.ndarray] | None = None
    learned_prior: tuple[LearnedPrior, LearnedPrior] | None = None


class Learner:
    """A trainer or refiner, which `drive` runs one step at a time."""

    # A gain is real when it lowers the loss by this share.
    tolerance = 1e-4
    # The number of steps in a usual run, from which progress is estimated and an update's length is set.
    usual_steps = 6
    patience: int

    def step(self) -> Step:
        raise NotImplementedError

    def keep(self) -> None:
        """Save the current state, which is the best so far."""
        raise NotImplementedError

    def reject(self) -> None:
        """React to a step that did not improve on the best."""

    def settle(self) -> bool:
        """React to a stall. Return True to ask for more steps, and mark the final one of them as `last`."""
        return False

    def snapshot(self) -> Fitted:
        """Return the state that was last saved by `keep`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Stage:
    """A named part of a job, and the range of the job's progress that it covers."""

    run: Run
    name: str
    start: float
    end: float

    def reporting_to(self, report: Callable[[Progress], None]) -> "Stage":
        return replace(self, run=replace(self.run, report=report))

    def quiet(self) -> "Stage":
        """Return a stage for a trial, which can be cancelled but reports nothing."""
        return self.reporting_to(lambda _: None)

    def divided(self, count: int) -> list["Stage"]:
        edges = np.linspace(self.start, self.end, count + 1).tolist()
        return [replace(self, start=start, end=end) for start, end in pairwise(edges)]

    def report(self, step: int, done: float, score: Score | None = None, **details: Any) -> None:
        self.run.check()
        validation = score.errors.figures() if score and score.finite else None
        self.run.report(
            Progress(self.name, step, self.start + (self.end - self.start) * done, validation, details)
        )


@dataclass(frozen=True)
class LoopResult:
    steps: int
    # Whether any step was kept.
    improved: bool
    loss: float


def drive(
    learner: Learner,
    prepared: Prepared,
    stage: Stage,
    most: int,
    metric: str = TRAINING_METRIC,
    to_beat: float = math.inf,
) -> LoopResult:
    """Step until gains stop. With nothing to validate on, every finite step is kept."""
    best, mark, stalled, settling, improved, steps = to_beat, math.inf, 0, False, False, 0
    began = time.perf_counter()
    while steps < most:
        stage.run.check()
        step = learner.step()
        steps += 1
        loss = step.score.loss(metric)
        accepted = loss < best or (not prepared.validated and math.isfinite(loss))
        if accepted:
            best, improved = loss, True
            learner.keep()
        else:
            learner.reject()
        done = max(steps / most, 1 - math.exp(-2 * steps / learner.usual_steps))
        details = step.details | {"accepted": accepted, "seconds": round(time.perf_counter() - began, 4)}
        stage.report(steps, done, step.score if prepared.validated else None, **details)
        if loss < mark * (1 - learner.tolerance) or step.warming or not prepared.validated:
            mark, stalled = loss if math.isfinite(loss) else math.inf, 0
        else:
            stalled += 1
        if step.last:
            break
        if stalled >= learner.patience and not settling:
            settling = learner.settle()
            if not settling:
                break
    return LoopResult(steps, improved, best)
