"""The base classes of refiners, ALS, and the race between a refiner's variants.

A round follows the paper's section III-B: refine every row, then every column, and keep the result if it
helps.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from core.data.hashing import stream_key
from core.data.layout import FIRST, Factors, aligned_copy, aligned_zeros, centred, padded_width, principal
from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, Kernel, kernel
from core.kernels.fitness import CONSTANT, Fitness, begin, eliminate, make_work, move, substitute
from core.learning.loop import Fitted, Learner, Step, is_large
from core.learning.prepared import Prepared
from core.learning.refiners.priors import SIDES, LearnedPenalties, PriorRegression, as_buffer, as_stored
from core.metrics import find_metric
from core.recipe import RefineRecipe

# Sweeps over the learned prior's weights in the first round. Each later round has one.
FIRST_SWEEPS = 3
# Vectors and their learned prior means creep after each other, so a round begins by repeating this share of
# the last round's move. That halves the rounds.
MOMENTUM = 0.7


class Refiner(Learner):
    """Improves trained `factors`. `size` is the recipe's number of factors, which a parent may exceed."""

    # After this many rounds, only the best variant continues.
    trial_steps = 2

    @classmethod
    def variants(cls, recipe: RefineRecipe, options: Any) -> list[tuple[RefineRecipe, Any]]:
        """List the variants that validation chooses from. Without validation, the first is used."""
        if recipe.prior != "auto":
            return [(recipe, options)]
        return [(replace(recipe, prior="learned"), options), (replace(recipe, prior="plain"), options)]

    def __init__(
        self, prepared: Prepared, factors: Factors, size: int, recipe: RefineRecipe, options: Any
    ) -> None:
        self.prepared, self.recipe, self.options = prepared, recipe, options
        self.patience = options.patience
        self.start(factors, size)

    @abstractmethod
    def start(self, factors: Factors, size: int) -> None: ...

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        """Repeat the rounds that the trace records, with no validation."""
        raise NotImplementedError


class Sequential(Refiner):
    """A refiner that improves one vector at a time. A subclass gives its `kernel` and `arguments`.

    The kernel gets a subshard's grouped entries, its lines, their prior means, its ids' hashes, an array for
    each line's Σ Δ², the `Fitness`, and the options as floats in the named tuple `arguments`.
    """

    kernel: Kernel
    arguments: Any
    tolerance = 1e-3

    @classmethod
    def variants(cls, recipe: RefineRecipe, options: Any) -> list[tuple[RefineRecipe, Any]]:
        """A penalty that the user gives shrinks towards zero, unless they also ask for the learned prior."""
        plain = recipe.prior == "auto" and _has_penalty(options)
        return super().variants(replace(recipe, prior="plain") if plain else recipe, options)

    def start(self, factors: Factors, size: int) -> None:
        prepared, options = self.prepared, self.options
        self.size, self.width = factors.size, padded_width(factors.size)
        self.buffers = self.before = factors.buffers()
        # On a large matrix the learned prior's rounds are slow, so the first without a real gain is the last.
        is_slow = self.recipe.prior == "learned" and is_large(prepared.executor)
        if is_slow and options.patience == type(options).patience:
            self.patience = 1
        self.error = prepared.score(prepared.executor.hold(*self.buffers), self.size, "training").loss() ** 2
        self.learned = None
        if not _has_penalty(options):
            self.learned = LearnedPenalties(prepared.counts, self.size, self.width, self.error)
        self.priors: list[np.ndarray] = []
        self.regressions: dict[int, PriorRegression] = {}
        self.rounds: list[int] = []
        self.attempts = 0
        self.keep()

    def step(self) -> Step:
        self.attempts += 1
        self._round(self.attempts)
        return Step(self.prepared.judge(self.prepared.executor.hold(*self.buffers), self.size))

    def keep(self) -> None:
        changing = copy.deepcopy((self.rounds, self.learned, self.regressions))
        self.best = self.buffers, self.priors, self.error, changing

    def reject(self) -> None:
        self.buffers, self.priors, self.error, changing = self.best
        self.rounds, self.learned, self.regressions = copy.deepcopy(changing)

    def snapshot(self) -> Fitted:
        buffers, priors, _, (rounds, *_) = self.best
        stored = [as_stored(side, self.size, priors[side]) for side in SIDES]
        return Fitted(Factors.of(buffers, self.size), (stored[0], stored[1]), {"rounds": rounds})

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        for done, number in enumerate(trace["rounds"], 1):
            self._round(number)
            report(done, done / len(trace["rounds"]))
        self.keep()
        return self.snapshot()

    def _round(self, number: int) -> None:
        """Refine both sides once. This works on new buffers, so that the best ones stay as they are."""
        counts, before, self.before = self.prepared.counts, self.before, self.buffers
        if self.learned and not self.rounds:
            # On principal axes each lane can have a penalty of its own, and the curvature is nearly diagonal.
            self.buffers = principal(
                centred(Factors.of(self.buffers, self.size), counts), counts, self.size
            ).buffers()
        else:
            self.buffers = (aligned_copy(self.buffers[0]), aligned_copy(self.buffers[1]))
        # The first round changed the axes, and a round that was rejected left no move to repeat.
        if self.recipe.prior == "learned" and len(self.rounds) > 1 and self.rounds[-1] == number - 1:
            for buffer, earlier in zip(self.buffers, before, strict=True):
                buffer += np.float32(MOMENTUM) * (buffer - earlier)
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
            prior_means = self._prior_means(side, noise, absolute)
            own = (self.buffers[side][:-1], prior_means, self.prepared.ids[side].hashes.copy(), squares)
            self.prepared.executor.side(self.kernel, side, own, fitness, arguments)
        self.error = float(squares.sum()) / self.prepared.training_entries
        self.rounds.append(number)

    def _prior_means(self, side: int, noise: float, absolute: float) -> np.ndarray:
        if self.recipe.prior == "plain":
            return aligned_zeros(len(self.buffers[side]) - 1, 0)
        prior, sweeps = self.priors[side], 1 if self.rounds else FIRST_SWEEPS
        if not self.rounds:
            variance = np.minimum(noise / prior[CONSTANT], 1)
            self.regressions[side] = PriorRegression(self.prepared, side, self.size, variance)
        adapt = self.learned is not None
        return self.regressions[side].settle(
            self.prepared, self.buffers, prior, noise, absolute, sweeps, adapt
        )

    def _given_priors(self) -> list[np.ndarray]:
        lines = (0, self.options.constant_penalty or 0, self.options.entry_penalty or 0)
        return [
            as_buffer(side, self.size, *(np.full(self.width, value) for value in lines)) for side in SIDES
        ]


def _has_penalty(options: Any) -> bool:
    return options.constant_penalty is not None or options.entry_penalty is not None


class NoArguments(NamedTuple):
    pass


@kernel
def als(
    grouped: Grouped,
    buffer: Array,
    prior_means: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: NoArguments,
) -> None:
    """Solve for each vector. A line whose element of `squares` is negative is skipped."""
    work = make_work(grouped.starts, fitness.size, 0.0)
    for k in range(len(buffer)):
        if squares[k] < 0:
            continue
        squares[k] = begin(work, grouped, buffer, prior_means, k, fitness, True)
        eliminate(work.gram, work.slope, work.penalty, fitness.size, len(work.slope))
        substitute(work.gram, work.slope, work.direction, fitness.size, len(work.slope))
        move(work, -1, buffer, k, 1.0)


class Als(Sequential):
    """Alternating least squares, which finds the exact minimum of F₁ for each vector."""

    kernel, arguments = staticmethod(als), NoArguments
    # ALS is the reference for the searches, so it continues until almost nothing is left to gain.
    tolerance = 1e-4


class Race(Learner):
    """Runs a refiner's variants side by side for a few rounds, and then only the best of them."""

    def __init__(self, entrants: list[Refiner]) -> None:
        self.leader = self.winner = first = entrants[0]
        self.tolerance, self.usual_steps = first.tolerance, first.usual_steps
        self.patience = max(entrant.patience for entrant in entrants)
        # The lowest loss of each variant that is still running.
        self.entrants, self.steps = dict.fromkeys(entrants, math.inf), 0

    def step(self) -> Step:
        self.steps += 1
        self.racing, metric = len(self.entrants) > 1, self.leader.recipe.metric
        steps = {entrant: entrant.step() for entrant in self.entrants}
        losses = {entrant: step.score.loss(metric) for entrant, step in steps.items()}
        self.leader = min(losses, key=losses.__getitem__)
        for entrant, loss in losses.items() if self.racing else ():
            if loss < self.entrants[entrant]:
                self.entrants[entrant] = loss
                entrant.keep()
            else:
                entrant.reject()
        if self.steps >= self.leader.trial_steps:
            self.entrants, self.patience = {self.leader: losses[self.leader]}, self.leader.patience
        step = steps[self.leader]
        return Step(step.score, step.details | {"prior": self.leader.recipe.prior}, step.warming)

    def keep(self) -> None:
        self.winner = self.leader
        self.winner.keep()

    def reject(self) -> None:
        if not self.racing:
            self.leader.reject()

    def snapshot(self) -> Fitted:
        return self.winner.snapshot()
