"""The popular list, which every other ranker must beat, and the weighting of recent entries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from core.entries import NO_TIME
from core.learning.rankers.feedback import Choices, Feedback, RankingAlgorithm, are_enough
from core.metrics import is_clear
from core.queries.list_quality import Case
from core.ranker import DAY, POPULAR, STEADYING, Popularity, Ranker, Recency, fading


class Popular:
    """Lists the columns with the most hits."""

    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        return feedback.popular, options

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        return feedback.popular


# This many half-lives are tried. Each is half the one before, from about the span of the training period.
RUNGS = 10
# The shortest half-life, in milliseconds.
SHORTEST = 1000
# Times that the span is measured on, and the share at either end that may be wrong and is passed over.
SAMPLE, STRAY = 1_000_000, 0.001
# Taking up a half-life, or giving up the trend, must gain this share of the quality.
WORTHWHILE = 0.01


class _Ages:
    """Each column's hits and strengths, weighed by age for some half-lives in days."""

    def __init__(self, feedback: Feedback, half_lives: Sequence[float] | None = None) -> None:
        self.feedback, self.plain, count = feedback, feedback.popular, len(feedback.ids[1])
        shards = []
        for observed in feedback.observations():
            _, columns, values, times, _ = feedback.signal.entries(observed, feedback.rule)
            shards.append((columns, feedback.signal.strength(values), times))
        first, self.as_of = _span([times for *_, times in shards])
        half_lives = half_lives or _ladder(self.as_of - first)
        self.hits, self.mass = ({days: np.zeros(count) for days in half_lives} for _ in range(2))
        for columns, strengths, times in shards:
            liked = feedback.signal.is_hit(strengths)
            for days in self.hits:
                weights = fading(times, self.as_of, days * DAY)
                self.hits[days] += np.bincount(columns, weights * liked, count)
                self.mass[days] += np.bincount(columns, weights * strengths, count)

    def popular(self, days: float | None, trend_days: float | None = None) -> Ranker:
        """Return the popular list for a half-life. Its weighted hits add up to the same as plain ones."""
        ranker = replace(self.plain, trend=self._trend(trend_days) if trend_days else None)
        if days is None:
            return ranker
        unit = float(ranker.popularity.columns.sum(dtype=np.float64) / (self.hits[days].sum() or 1))
        popularity = Popularity(ranker.popularity.rows, (unit * self.hits[days]).astype(np.float32))
        return replace(ranker, popularity=popularity, recency=Recency(days * DAY, self.as_of, unit))

    def _trend(self, days: float) -> np.ndarray:
        recent, plain = self.mass[days], self.feedback.mass[1]
        return ((recent * plain.sum() / recent.sum() + STEADYING) / (plain + STEADYING)).astype(np.float32)


def _ladder(span: float) -> list[float]:
    longest = round(math.log2(max(span, 1) / DAY))
    return [2.0**n for n in range(longest, longest - RUNGS, -1) if 2.0**n * DAY >= SHORTEST]


def _span(shards: list[np.ndarray]) -> tuple[float, float]:
    times = np.concatenate(shards)
    times = times[:: -(-len(times) // SAMPLE)]
    times = np.sort(times[times != NO_TIME])
    stray = min(math.ceil(STRAY * len(times)), len(times) // 4)
    return (float(times[stray]), float(times[-1 - stray])) if len(times) else (0.0, 0.0)


@dataclass(frozen=True)
class TimeDecay:
    """Wraps any ranker in a time split, so that recent hits count for more where validation says so.

    There are two half-lives. That of the popular list is tuned on all rows, since unknown rows get that list.
    That of the trend is tuned on known rows. The trend is the mean weight of a column's entries, and
    multiplies the column's personal scores (Steck 2019), so old entries still teach what goes with what.
    An algorithm that has a `probe` has the trend judged on that, and any other on the popular list.
    """

    algorithm: RankingAlgorithm

    def tune(self, feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        ages = _Ages(feedback)
        ladder, probe = [None, *ages.hits], getattr(self.algorithm, "probe", None)
        popular = trending = [ages.popular(days) for days in ladder]
        if probe and feedback.validated:
            personal = probe(feedback)
            trending = [replace(personal, trend=ages.popular(None, days).trend) for days in ladder]
        days = {
            # A short half-life makes a list of a few rows' choices, which often gains by chance.
            "popular": _best_half_life(
                feedback, ladder, popular, feedback.upcoming.new, needs_clear_gain=True
            ),
            "trend": _best_half_life(feedback, ladder, trending, feedback.validation),
        }
        feedback.popular = ages.popular(days["popular"], days["trend"])
        ranker, choices = self.algorithm.tune(feedback, options)
        if days["trend"]:
            steady = replace(ranker, trend=None)
            own, without = map(feedback.quality_of, (ranker, steady))
            if without > (1 + WORTHWHILE) * own:
                ranker, days["trend"] = steady, None
        return ranker, choices | {"half_life_days": days, "peak": peak(ranker)}

    def fit(self, feedback: Feedback, choices: Choices) -> Ranker:
        days = choices["half_life_days"]
        if half_lives := list(filter(None, days.values())):
            ages = _Ages(feedback, half_lives)
            feedback.popular = ages.popular(days["popular"], days["trend"])
        ranker = self.algorithm.fit(feedback, choices)
        if ranker.recency is None or not ranker.is_personal:
            return ranker
        # The top column's popularity varies from week to week, so the popular list's weight is rescaled to
        # match.
        weights = ranker.weights.copy()
        weights[POPULAR] *= choices["peak"] / peak(ranker)
        return replace(ranker, weights=weights)


def peak(ranker: Ranker) -> float:
    return float(ranker.popularity.columns.max()) or 1.0


def smoothed_best(qualities: Sequence[float]) -> int:
    """Return the index of the best of some qualities along a ladder. They are noisy, so are smoothed."""
    return int(np.argmax(np.convolve(np.pad(qualities, 1, "edge"), [1, 2, 1], "valid")))


def _best_half_life(
    feedback: Feedback,
    ladder: Sequence[float | None],
    rankers: Sequence[Ranker],
    cases: Sequence[Case],
    needs_clear_gain: bool = False,
) -> float | None:
    if not are_enough(cases) or len(ladder) < 2:
        return None
    each = [feedback.qualities(ranker, cases) for ranker in rankers]
    best = smoothed_best([own.mean() for own in each])
    feedback.report(ranker="popular", half_life_days=ladder[best])
    if needs_clear_gain and not any(is_clear(own - each[0]) for own in each[1:]):
        return None
    return ladder[best] if each[best].mean() > (1 + WORTHWHILE) * each[0].mean() else None
