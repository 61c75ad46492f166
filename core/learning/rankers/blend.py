"""Weighing a ranker's terms against each other on validation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from core.entries import contains
from core.learning.rankers.feedback import DEPTH, TUNING_ROWS, Feedback
from core.metrics import Lists
from core.queries.list_quality import Case, scored
from core.queries.ranking import top_positions
from core.ranker import Ranker, term_weights

# Each step from a term's usual share must raise the quality by this share, plus that of this many rows.
WORTHWHILE, WORTHWHILE_ROWS = 0.003, 5
Shares = dict[int, float]


class Blend:
    """Tries shares of some terms, on the columns that any one of them puts near the top."""

    def __init__(
        self, feedback: Feedback, ranker: Ranker, terms: Sequence[int], cases: Sequence[Case]
    ) -> None:
        self.feedback, self.terms, cases = feedback, terms, cases[:TUNING_ROWS]
        self.depth = max(feedback.k, DEPTH)
        self.scores = np.zeros((len(cases), len(terms) * self.depth, len(terms)), np.float32)
        self.filled, hits = np.zeros((2, *self.scores.shape[:2]), bool)
        alone = (scored(replace(ranker, weights=term_weights({term: 1})), cases) for term in terms)
        for k, (case, *lines) in enumerate(zip(cases, *alone, strict=True)):
            candidates = np.unique(np.concatenate([top_positions(line, self.depth) for line in lines]))
            used = slice(len(candidates))
            self.scores[k, used] = np.column_stack([line[candidates] for line in lines])
            self.filled[k, used], hits[k, used] = True, contains(case.wanted, candidates)
        # Each term's first choices get a mean score of 1, so that shares compare.
        self.units = 1 / np.maximum(self.scores.max(axis=1).mean(axis=0, dtype=np.float64), 1e-6)
        self.hits, self.wanted = np.nonzero(hits), np.array([len(case.wanted) for case in cases])

    def weights(self, shares: Shares) -> np.ndarray:
        return term_weights(
            {term: shares[term] * unit for term, unit in zip(self.terms, self.units, strict=True)}
        )

    def quality(self, shares: Shares) -> float:
        weights = self.weights(shares)[list(self.terms)].astype(np.float32)
        blended = (self.scores.reshape(-1, len(weights)) @ weights).reshape(self.filled.shape)
        (cases, places), hits = self.hits, np.zeros((len(self.wanted), self.depth), bool)
        lines, own = np.where(self.filled, blended, -np.inf)[cases], blended[cases, places][:, None]
        ranks = ((lines > own) | (lines == own) & (np.arange(lines.shape[1]) < places[:, None])).sum(axis=1)
        hits[cases[ranks < self.depth], ranks[ranks < self.depth]] = True
        return self.feedback.quality(Lists(hits, self.wanted))

    def climb(self, usual: Shares, ladders: Mapping[int, Sequence[float]]) -> Shares:
        """Move one term at a time to the best share on its ladder, which has its `usual` one."""
        shares, hurdle = dict(usual), 1 + WORTHWHILE + WORTHWHILE_ROWS / len(self.wanted)
        for term, ladder in [*ladders.items()] * min(len(ladders), 2):
            steps = enumerate(ladder, -ladder.index(usual[term]))
            qualities = [self.quality(shares | {term: share}) / hurdle ** abs(k) for k, share in steps]
            shares[term] = ladder[int(np.argmax(qualities))] if max(qualities) else usual[term]
        return shares
