"""Choices that a recipe leaves to validation: each variant runs a few rounds, and the best goes on alone."""

import math

from core.learning.loop import Fitted, Learner, Step
from core.learning.refiners.sequential import Refiner


class Race(Learner):
    """Runs a refiner's variants side by side for a few rounds, and then only the best of them."""

    def __init__(self, entrants: list[Refiner]) -> None:
        self.leader = self.winner = first = entrants[0]
        self.tolerance, self.usual_steps, self.patience = first.tolerance, first.usual_steps, first.patience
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
            self.entrants = {self.leader: losses[self.leader]}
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
