"""Gibbs sampling (Salakhutdinov and Mnih 2008) from a trained start. It rejects no round: validation
judges the running average."""

from collections.abc import Callable
from typing import Any

from core.data.axes import centred, principal
from core.data.layout import Factors, padded_width
from core.learning.loop import Fitted, Step
from core.learning.prepared import Prepared
from core.learning.refiners.chain import Chain
from core.learning.refiners.penalties import LearnedPenalties, as_stored
from core.learning.refiners.sequential import Refiner
from core.options import BayesOptions
from core.recipe import RefineRecipe

# Uneven noise helps with ratings and harms with heavy tails, so a chain of each kind runs this many rounds.
TRIAL_ROUNDS = 4


class Bayes(Refiner):
    usual_steps = 40
    tolerance = 2e-5

    def __init__(
        self, prepared: Prepared, factors: Factors, size: int, recipe: RefineRecipe, options: BayesOptions
    ) -> None:
        super().__init__(prepared, factors, size, recipe, options)
        start = principal(centred(factors, prepared.counts), prepared.counts, size)
        kinds = (False, True) if options.uneven_noise is None else (options.uneven_noise,)
        self.chains = [Chain(prepared, start, recipe.seed, options, uneven) for uneven in kinds]
        self.leader = self.chains[0]

    def step(self) -> Step:
        scores = {}
        for chain in self.chains if self.prepared.validated else self.chains[:1]:
            chain.run_round()
            scores[chain] = self.prepared.judge(self.prepared.hold(chain.average), chain.average.size)
        self.leader = min(scores, key=lambda chain: scores[chain].loss(self.recipe.metric))
        if self.leader.rounds >= TRIAL_ROUNDS:
            self.chains = [self.leader]
        details = {"sweeps": self.leader.sweeps, "uneven_noise": self.leader.uneven}
        return Step(scores[self.leader], details, warming=self.leader.rounds <= TRIAL_ROUNDS)

    def keep(self) -> None:
        self.best = self.leader.average, self.leader.uncertainty, self.leader.rounds, self.leader.uneven

    def snapshot(self) -> Fitted:
        average, uncertainty, rounds, uneven = self.best
        counts, size = self.prepared.counts, average.size
        # The average has a basis of its own, so the prior for fold-in is fitted to it.
        error = self.prepared.score(self.prepared.hold(average), size, "training").loss() ** 2
        priors = LearnedPenalties(counts, size, padded_width(size), error).priors(average.buffers(), error)
        return Fitted(
            average,
            (as_stored(0, size, priors[0]), as_stored(1, size, priors[1])),
            {"rounds": list(range(1, rounds + 1)), "chosen": {"uneven_noise": uneven}},
            noise=(uncertainty[0][0], uncertainty[1][0]) if uneven else None,
            variance=(uncertainty[0][1], uncertainty[1][1]),
        )

    def replay(self, trace: dict[str, Any], report: Callable[[int, float], None]) -> Fitted:
        for number in trace["rounds"]:
            self.leader.run_round()
            report(number, number / len(trace["rounds"]))
        self.keep()
        return self.snapshot()
