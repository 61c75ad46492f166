"""iALS, EASE and, in a time split, the next item: each tuned, then weighed with the popular list."""

from dataclasses import asdict, replace

import numpy as np

from core.learning.loop import is_large
from core.learning.rankers.blend import Blend
from core.learning.rankers.ease import Ease
from core.learning.rankers.feedback import Choices, Feedback, RankingAlgorithm
from core.learning.rankers.ials import TRIAL_SWEEPS, Ials
from core.learning.rankers.sequence import Sequence
from core.options import EaseOptions, IalsOptions, SequenceOptions
from core.ranker import EASE, IALS, POPULAR, SEQUENCE, Ranker, term_weights

PARTS: dict[str, tuple[RankingAlgorithm, type]] = {
    "ials": (Ials, IalsOptions),
    "ease": (Ease, EaseOptions),
    "sequence": (Sequence, SequenceOptions),
}
# iALS's share beside EASE, and what the popular list and the next item may add to the two.
SHARES = np.linspace(0.05, 0.95, 10)
LADDERS = {SEQUENCE: (0, 0.25, 0.5, 1, 2, 4, 8, 16), POPULAR: (0, 0.1, 0.3, 1, 3, 10, 30)}
# The share is shrunk towards a usual one, more so with few rows: a distance d from it costs SHRINKAGE·d²/rows
# of the quality.
USUAL_SHARE, SHRINKAGE = 0.65, 100
# The popular list's usual share, if it is of all time and if it is recent.
USUAL_POPULAR = (0, 0.3)
# The weights when there is nothing to validate on.
UNVALIDATED = (0.5, 0.5, 0.0, 1.0)


class Auto:
    probe = staticmethod(Sequence.probe)

    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        rankers, choices = {}, dict[str, object]()
        # Later sweeps add next to nothing beside EASE.
        given = {"ials": {"sweeps": TRIAL_SWEEPS}} if is_large(feedback.executor) else {}
        for name, (algorithm, kind) in PARTS.items():
            if name != "sequence" or feedback.is_by_time:
                rankers[name], choices[name] = algorithm.tune(feedback, asdict(kind(**given.get(name, {}))))
        ranker = _joined(rankers, term_weights(UNVALIDATED[: len(rankers) + 1]))
        weights = _weigh(feedback, ranker) if feedback.validated else ranker.weights
        return replace(ranker, weights=weights), choices | {"weights": weights.tolist()}

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        rankers = {name: PARTS[name][0].fit(feedback, choices[name]) for name in PARTS if name in choices}
        return _joined(rankers, term_weights(choices["weights"]))


def _joined(rankers: dict[str, Ranker], weights: np.ndarray) -> Ranker:
    sequence = rankers.get("sequence", rankers["ials"]).sequence
    return replace(rankers["ials"], neighbours=rankers["ease"].neighbours, sequence=sequence, weights=weights)


def _weigh(feedback: Feedback, ranker: Ranker) -> np.ndarray:
    usual = {POPULAR: USUAL_POPULAR[ranker.recency is not None]} | ({SEQUENCE: 2} if ranker.sequence else {})
    blend = Blend(feedback, ranker, [IALS, EASE, *usual], feedback.validation)
    # The curve is smooth and its points are noisy, so the top of a fitted one is the better guess.
    qualities = [blend.quality(usual | {IALS: share, EASE: 1 - share}) for share in SHARES]
    trust = 1 - SHRINKAGE * (SHARES - USUAL_SHARE) ** 2 / len(blend.wanted)
    share = SHARES[np.argmax(np.polynomial.Polynomial.fit(SHARES, qualities, 2)(SHARES) * trust)]
    ladders = {term: ladder for term, ladder in LADDERS.items() if term in usual}
    return blend.weights(blend.climb(usual | {IALS: share, EASE: 1 - share}, ladders))
