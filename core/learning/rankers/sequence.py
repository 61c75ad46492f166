"""The next item: S = (XᵀX + Λ)⁻¹XᵀY, where a line of X is a history so far and that of Y its next choice.

In X, a choice fades by exp(−steps / span), so XᵀX and XᵀY are sums over pairs of a row's choices. A pair also
teaches a little in reverse, since what comes just before an item is often what could have come after.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from core.kernels.item_weights import Chosen, Window
from core.learning.rankers.feedback import Choices, Feedback, Ladders
from core.learning.rankers.solver import SPARSE_TRIAL_COLUMNS, Solver
from core.ranker import SEQUENCE, ItemWeights, NextItems, Ranker, term_weights

LADDERS: Ladders = {
    "memory": lambda n: 3 * 3.0**n,
    "discount": lambda n: 0.15 + 0.15 * n,
    "span": lambda n: 6 * 2.0 ** min(n, 3),
    "regularization": lambda n: 100 * 3.0**n,
    "backward": lambda n: min(max(0.5 + n / 4, 0), 1),
}
# A window ends this many spans away, or this many choices.
SPANS, REACH = 4, 200
WIDTH, NEAREST = 128, 48


class Sequence:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        sample = feedback.choices(in_order=True, most_columns=SPARSE_TRIAL_COLUMNS)
        # Trials of the memory and the discount share their weights.
        links = lru_cache(3)(lambda *settings: _links(feedback, sample, *settings))
        choices = feedback.tune(
            "sequence", lambda trial: _ranker(feedback, trial, links(*_settings(trial))), options, LADDERS
        )
        if len(feedback.ids[1]) <= SPARSE_TRIAL_COLUMNS:
            return _ranker(feedback, choices, links(*_settings(choices))), choices
        links.cache_clear()
        return Sequence.fit(feedback, choices), choices

    @staticmethod
    def probe(feedback: Feedback) -> Ranker:
        """Return a quick fit with the first guesses."""
        choices = {name: ladder(0) for name, ladder in LADDERS.items()}
        sample = feedback.choices(in_order=True, most_columns=SPARSE_TRIAL_COLUMNS)
        return _ranker(feedback, choices, _links(feedback, sample, *_settings(choices)))

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        return _ranker(
            feedback, choices, _links(feedback, feedback.choices(in_order=True), *_settings(choices))
        )


def _settings(choices: Choices) -> tuple[float, float, float]:
    return choices["span"], choices["regularization"], choices["backward"]


def _links(feedback: Feedback, chosen: Chosen, span: float, penalty: float, backward: float) -> ItemWeights:
    fading = np.exp(-np.arange(int(SPANS * span) + 2) / span).astype(np.float32)
    after, before = fading.copy(), fading * np.float32(backward)
    # Either of two items in a basket is as likely to be the later.
    after[0] = before[0] = (1 + backward) / 2
    window = Window(fading, fading, REACH)
    solver = Solver(feedback.executor, chosen, window, penalty, WIDTH, NEAREST)
    return solver.regression(Window(after, before, REACH))


def _ranker(feedback: Feedback, choices: Choices, links: ItemWeights) -> Ranker:
    links = feedback.discounted(links, choices["discount"])
    sequence = NextItems(links, np.array([choices["memory"]], np.float64))
    return replace(feedback.popular, sequence=sequence, weights=term_weights({SEQUENCE: 1}))
