"""The round of the paper's section III-B: refine every row, then every column, and keep it if it helps."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from core.data.hashing import stream_key
from core.data.layout import FIRST, Factors, aligned_copy, centred, padded_width, principal
from core.kernels.compiler import Kernel
from core.kernels.fitness import Fitness
from core.learning.loop import Fitted, Learner, Step
from core.learning.prepared import Prepared
from core.learning.refiners.penalties import SIDES, LearnedPenalties, as_buffer, as_stored
from core.objectives.metrics import find_metric
from core.recipe import RefineRecipe


class Refiner(Learner):
    """Starts from `factors`. `size` is the recipe's number of factors, which a parent may exceed."""

    def __init__(
        self, prepared: Prepared, factors: Factors, size: int, recipe: RefineRecipe, options: Any
    ) -> None:
        self.prepared, self.recipe, self.options = prepared, recipe, options
        self.patience = options.patience
        self.start(factors, size)

    @abstractmethod
    def start(self, factors: Factors, size: int) -> None: ...

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        """Do again what the trace records, with no validation."""
        raise NotImplementedError


class Sequential(Refiner):
    """A subclass gives the kernel that improves the vectors of a stripe, and the named tuple of its options.

    The kernel gets the stripe's grouped entries, its lines, its ids' hashes, an array for each line's Σ Δ²,
    the `Fitness`, and those options as floats.
    """

    kernel: Kernel
    arguments: Any
    tolerance = 1e-3

    def start(self, factors: Factors, size: int) -> None:
        prepared, options = self.prepared, self.options
        self.size, self.width = factors.size, padded_width(factors.size)
        self.buffers = factors.buffers()
        self.error = prepared.score(prepared.executor.hold(*self.buffers), self.size, "training").loss() ** 2
        self.learned = None
        if options.constant_penalty is None and options.entry_penalty is None:
            self.learned = LearnedPenalties(prepared.counts, self.size, self.width, self.error)
        self.priors: list[np.ndarray] = []
        self.rounds: list[int] = []
        self.attempts = 0
        self.keep()

    def step(self) -> Step:
        self.attempts += 1
        self._round(self.attempts)
        return Step(self.prepared.judge(self.prepared.executor.hold(*self.buffers), self.size))

    def keep(self) -> None:
        self.best = self.buffers, self.priors, list(self.rounds), self.error, copy.deepcopy(self.learned)

    def reject(self) -> None:
        self.buffers, self.priors, rounds, self.error, learned = self.best
        self.rounds, self.learned = list(rounds), copy.deepcopy(learned)

    def snapshot(self) -> Fitted:
        buffers, priors, rounds, *_ = self.best
        stored = [as_stored(side, self.size, priors[side]) for side in SIDES]
        return Fitted(Factors.of(buffers, self.size), (stored[0], stored[1]), {"rounds": rounds})

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        for done, number in enumerate(trace["rounds"], 1):
            self._round(number)
            report(done, done / len(trace["rounds"]))
        self.keep()
        return self.snapshot()

    def _round(self, number: int) -> None:
        """Works on new buffers, so that the kept ones stay as they are."""
        counts = self.prepared.counts
        if self.learned and not self.rounds:
            # On principal axes each lane can have a penalty of its own, and the curvature is nearly diagonal.
            self.buffers = principal(
                centred(Factors.of(self.buffers, self.size), counts), counts, self.size
            ).buffers()
        else:
            self.buffers = (aligned_copy(self.buffers[0]), aligned_copy(self.buffers[1]))
        self.priors = self.learned.priors(self.buffers, self.error) if self.learned else self._given_priors()
        noise = self.learned.noise if self.learned else max(self.error, 1e-6)
        absolute = find_metric(self.recipe.metric).absolute_weight(noise)
        given = vars(self.options).items()
        arguments = self.arguments(**{name: float(x) for name, x in given if name in self.arguments._fields})
        lanes = FIRST + self.size + self.size % 2
        for side in SIDES:
            key = stream_key(self.recipe.seed, number, side)
            fitness = Fitness(self.buffers[1 - side], self.priors[side], lanes, noise, absolute, key)
            squares = np.zeros(len(counts[side]))
            own = (self.buffers[side][:-1], self.prepared.ids[side].hashes.copy(), squares)
            self.prepared.executor.side(self.kernel, side, own, fitness, arguments)
        self.error = float(squares.sum()) / self.prepared.training_entries
        self.rounds.append(number)

    def _given_priors(self) -> list[np.ndarray]:
        lines = (0, self.options.constant_penalty or 0, self.options.entry_penalty or 0)
        return [
            as_buffer(side, self.size, *(np.full(self.width, value) for value in lines)) for side in SIDES
        ]
