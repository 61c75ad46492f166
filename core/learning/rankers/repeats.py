"""Lists with repeats: a second set of weights, which adds what a row has chosen itself."""

from dataclasses import dataclass, replace

import numpy as np

from core.learning.rankers.blend import Blend
from core.learning.rankers.feedback import Choices, Feedback, RankingAlgorithm
from core.learning.rankers.popular import SHORTEST, peak, smoothed_best
from core.ranker import FREQUENT, POPULAR, RECENT, Ranker, Repeats, term_weights
from core.split import MIN_VALIDATION

LADDER, USUAL = (0, 0.03, 0.1, 0.3, 1, 3, 10), 0.3
# The half-lives that are tried, as shares of the age of the oldest observations in the histories.
HALF_LIVES = 2.0 ** np.arange(1, -7, -1)


@dataclass(frozen=True)
class Repeating:
    """Wraps any personal ranker in a time split. If rows choose things again, it tunes the lists for that."""

    algorithm: RankingAlgorithm

    def tune(self, feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        ranker, choices = self.algorithm.tune(feedback, options)
        cases = [case for case in feedback.upcoming.with_repeats if len(case.history.others)]
        if feedback.upcoming.repeats < MIN_VALIDATION or not (cases and ranker.is_personal):
            return ranker, choices
        oldest = np.quantile([case.history.ordered.ages.max(initial=0) for case in cases], 0.9)
        half_lives = np.maximum(oldest * HALF_LIVES, SHORTEST)
        alone = term_weights({FREQUENT: 1})
        trials = [replace(ranker, repeats=Repeats(alone, np.array([own]))).with_repeats for own in half_lives]
        best = smoothed_best([feedback.quality_of(trial, cases) for trial in trials])
        terms = sorted({*np.flatnonzero(ranker.weights).tolist(), POPULAR, RECENT, FREQUENT}, reverse=True)
        blend = Blend(feedback, trials[best], terms, cases)
        weights = blend.weights(blend.climb(dict.fromkeys(terms, USUAL), dict.fromkeys(terms, LADDER)))
        feedback.report(ranker="repeats")
        chosen = {"weights": weights.tolist(), "half_life": float(half_lives[best]), "peak": peak(ranker)}
        return _with_repeats(ranker, chosen), choices | {"repeats": chosen}

    def fit(self, feedback: Feedback, choices: Choices) -> Ranker:
        ranker = self.algorithm.fit(feedback, choices)
        return _with_repeats(ranker, choices["repeats"]) if "repeats" in choices else ranker


def _with_repeats(ranker: Ranker, chosen: Choices) -> Ranker:
    weights = term_weights(chosen["weights"])
    weights[POPULAR] *= chosen["peak"] / peak(ranker)
    return replace(ranker, repeats=Repeats(weights, np.array([chosen["half_life"]])))
