"""The default ranker: a short run of iALS with fixed options, blended with the popular list."""

from dataclasses import replace

from core.learning.memory import quick_factors
from core.learning.rankers.feedback import Choices, Feedback
from core.learning.rankers.ials import Ials
from core.ranker import IALS, POPULAR, Ranker, term_weights

OPTIONS = {"confidence": 4.0, "regularization": 0.4, "discount": 0.0, "sweeps": 4}
# The popular list's weights, which are tried for as long as they gain. Thin data needs the larger ones.
POPULAR_WEIGHTS = (0.0, 1.0, 4.0, 16.0)


class Quick:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        rows, columns = map(len, feedback.ids)
        choices = OPTIONS | {"factors": quick_factors(rows, columns, int(feedback.counts[0].sum()))}
        ials, chosen, best = Ials.fit(feedback, choices), 0.0, -1.0
        for weight in POPULAR_WEIGHTS if feedback.validated else ():
            if (quality := feedback.quality_of(_blend(ials, weight))) <= best:
                break
            chosen, best = weight, quality
        return _blend(ials, chosen), choices | {"popular": chosen}

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        return _blend(Ials.fit(feedback, choices), choices["popular"])


def _blend(ials: Ranker, popular: float) -> Ranker:
    return replace(ials, weights=term_weights({IALS: 1, POPULAR: popular}))
