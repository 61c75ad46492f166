"""The round of the paper's section III-B: refine every row, then every column, and keep it if it helps."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from core.data.axes import centred, principal
from core.data.hashing import stream_key
from core.data.layout import FIRST, Factors, aligned_copy, padded_width
from core.data.problem import Problem
from core.kernels.compiler import Kernel
from core.kernels.fitness import Setting
from core.learning.loop import Fitted, Learner, Step
from core.learning.refiners.penalties import SIDES, LearnedPenalties, as_stored, as_table
from core.recipe import RefineRecipe

# Σ|Δ| is weighed by this times the noise's deviation. F₂ then curves about as F₁ does, so one penalty
# suits both.
ABSOLUTE_WEIGHT = 1.0


class Refiner(Learner):
    """Starts from `factors`. `size` is the recipe's number of factors, which a parent may exceed."""

    def __init__(
        self, problem: Problem, factors: Factors, size: int, recipe: RefineRecipe, options: Any
    ) -> None:
        self.problem, self.recipe, self.options = problem, recipe, options
        self.patience = options.patience

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        """Do again what the trace records, with no validation."""
        raise NotImplementedError


class Sequential(Refiner):
    """A subclass gives the kernel that improves the vectors of a stripe, and its settings."""

    kernel: Kernel
    tolerance = 1e-3

    def __init__(
        self, problem: Problem, factors: Factors, size: int, recipe: RefineRecipe, options: Any
    ) -> None:
        super().__init__(problem, factors, size, recipe, options)
        self.size, self.width = factors.size, padded_width(factors.size)
        self.tables = factors.tables()
        self.error = problem.score(problem.hold(factors), self.size, "training").loss() ** 2
        self.learned = None
        if options.constant_penalty is None and options.entry_penalty is None:
            self.learned = LearnedPenalties(problem.counts, self.size, self.width, self.error)
        self.priors: list[np.ndarray] = []
        self.rounds: list[int] = []
        self.attempts = 0
        self.keep()

    def settings(self) -> tuple[float, ...]:
        raise NotImplementedError

    def step(self) -> Step:
        self.attempts += 1
        self._round(self.attempts)
        return Step(self.problem.judge(self.problem.executor.hold(*self.tables), self.size))

    def keep(self) -> None:
        self.best = self.tables, self.priors, list(self.rounds), self.error, copy.deepcopy(self.learned)

    def reject(self) -> None:
        self.tables, self.priors, rounds, self.error, learned = self.best
        self.rounds, self.learned = list(rounds), copy.deepcopy(learned)

    def snapshot(self) -> Fitted:
        tables, priors, rounds, *_ = self.best
        stored = [as_stored(side, self.size, priors[side]) for side in SIDES]
        return Fitted(Factors.of(tables, self.size), (stored[0], stored[1]), {"rounds": rounds})

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        for done, number in enumerate(trace["rounds"], 1):
            self._round(number)
            report(done, done / len(trace["rounds"]))
        self.keep()
        return self.snapshot()

    def _round(self, number: int) -> None:
        """Works on new tables, so that the kept ones stay as they are."""
        counts = self.problem.counts
        if self.learned and not self.rounds:
            # On principal axes each lane can have a penalty of its own, and the curvature is nearly diagonal.
            self.tables = principal(
                centred(Factors.of(self.tables, self.size), counts), counts, self.size
            ).tables()
        else:
            self.tables = (aligned_copy(self.tables[0]), aligned_copy(self.tables[1]))
        self.priors = self.learned.priors(self.tables, self.error) if self.learned else self._given_priors()
        noise = self.learned.noise if self.learned else max(self.error, 1e-6)
        absolute = ABSOLUTE_WEIGHT * math.sqrt(noise) if self.recipe.metric == "mae" else 0.0
        lanes = FIRST + self.size + self.size % 2
        for side in SIDES:
            key = stream_key(self.recipe.seed, number, side)
            setting = Setting(self.tables[1 - side], self.priors[side], lanes, noise, absolute, key)
            squares = np.zeros(len(counts[side]))
            own = (self.tables[side][:-1], self.problem.ids[side].hashes.copy(), squares)
            self.problem.executor.side(self.kernel, side, own, setting, tuple(map(float, self.settings())))
        self.error = float(squares.sum()) / self.problem.training_entries
        self.rounds.append(number)

    def _given_priors(self) -> list[np.ndarray]:
        lines = (0, self.options.constant_penalty or 0, self.options.entry_penalty or 0)
        return [as_table(side, self.size, *(np.full(self.width, value) for value in lines)) for side in SIDES]
