"""iALS and EASE, each tuned, then weighed against each other and the popular list on validation."""

from dataclasses import asdict, replace

import numpy as np

from core.entries import contains
from core.learning.rankers.ease import Ease
from core.learning.rankers.feedback import DEPTH, TUNING_ROWS, Choices, Feedback
from core.learning.rankers.ials import Ials
from core.metrics import Lists
from core.options import EaseOptions, IalsOptions
from core.queries.list_quality import scored
from core.queries.ranking import top_positions
from core.ranker import Ranker

# iALS's share of the blend, and what the popular list may add to it.
SHARES = np.linspace(0.05, 0.95, 10)
POPULAR_SHARES = (0, 0.1, 0.3, 1, 3, 10)
# The share is shrunk towards a usual one, more so with few rows: a distance d from it costs SHRINKAGE·d²/rows
# of the quality.
USUAL_SHARE, SHRINKAGE = 0.65, 100
# The popular list's usual share, if it is of all time and if it is recent.
USUAL_POPULAR = (0, 1)
# Each step from that usual share must raise the quality by this share, plus that of this many rows.
WORTHWHILE, WORTHWHILE_ROWS = 0.003, 5


class Auto:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        ials, ials_choices = Ials.tune(feedback, asdict(IalsOptions()))
        ease, ease_choices = Ease.tune(feedback, asdict(EaseOptions()))
        weights = _weigh(feedback, [ials, ease, feedback.popular]) if feedback.validated else [0.5, 0.5, 0.0]
        return _blend(ials, ease, weights), {"ials": ials_choices, "ease": ease_choices, "weights": weights}

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        return _blend(
            Ials.fit(feedback, choices["ials"]), Ease.fit(feedback, choices["ease"]), choices["weights"]
        )


def _blend(ials: Ranker, ease: Ranker, weights: list[float]) -> Ranker:
    return replace(ials, neighbours=ease.neighbours, weights=np.array(weights))


def _weigh(feedback: Feedback, rankers: list[Ranker]) -> list[float]:
    """Choose the rankers' weights. Blends are tried on the columns that any one ranker puts near the top."""
    cases, depth = feedback.validation[:TUNING_ROWS], max(feedback.k, DEPTH)
    scores = np.zeros((len(cases), len(rankers) * depth, len(rankers)), np.float32)
    filled, hits = np.zeros((2, *scores.shape[:2]), bool)
    for k, (case, *lines) in enumerate(
        zip(cases, *(scored(ranker, cases) for ranker in rankers), strict=True)
    ):
        candidates = np.unique(np.concatenate([top_positions(line, depth) for line in lines]))
        used = slice(len(candidates))
        scores[k, used] = np.column_stack([line[candidates] for line in lines])
        filled[k, used], hits[k, used] = True, contains(case.wanted, candidates)
    # Each ranker's first choices get a mean score of 1, so that shares compare.
    units = 1 / np.maximum(scores.max(axis=1).mean(axis=0, dtype=np.float64), 1e-9)
    wanted = np.array([len(case.wanted) for case in cases])

    def weights(share: float, popular: float) -> np.ndarray:
        return units * [share, 1 - share, popular]

    def quality(share: float, popular: float) -> float:
        blended = np.where(filled, scores @ weights(share, popular).astype(np.float32), -np.inf)
        order = np.argsort(-blended, kind="stable")[:, :depth]
        return feedback.quality(Lists(np.take_along_axis(hits, order, 1), wanted))

    # The curve is smooth and its points are noisy, so the top of a fitted one is the better guess.
    usual = USUAL_POPULAR[feedback.popular.recency is not None]
    curve = np.polynomial.Polynomial.fit(SHARES, [quality(share, usual) for share in SHARES], 2)
    share = SHARES[np.argmax(curve(SHARES) * (1 - SHRINKAGE * (SHARES - USUAL_SHARE) ** 2 / len(cases)))]
    hurdle = 1 + WORTHWHILE + WORTHWHILE_ROWS / len(cases)
    steps = enumerate(POPULAR_SHARES, -POPULAR_SHARES.index(usual))
    qualities = [quality(share, popular) / hurdle ** abs(k) for k, popular in steps]
    return weights(share, POPULAR_SHARES[int(np.argmax(qualities))]).tolist()
