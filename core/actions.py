"""Actions, which are the kinds of event in a log, and how much each counts for a ranker.

Observations and models hold an action as its `action_code`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from core.changes import LARGEST_VALUE, Changes, action_code
from core.entries import NO_TIME, Entries, Source, take, time_range, values_at
from core.observations import action_counts, observation_count, observations, runs

# The most kinds of action in a matrix, and the most characters in a name.
MOST_ACTIONS, LONGEST_ACTION = 100, 64
NEGATIVE_WORDS = frozenset(
    """block blocked cancel canceled cancelled dislike disliked dismiss dismissed downvote downvoted hidden
    hide not_interested refund refunded reject rejected remove remove_from_cart removed report reported return
    returned skip skipped thumb_down thumbs_down unfavorite unfavourite unfollow unlike unliked
    unsubscribe""".split()  # noqa: SIM905
)
# The first guesses at the weight of a target, of a negative action, and of any other.
TARGET, NEGATIVE, OTHER = 1.0, -0.5, 0.25
# The actions that are not targets add up to at most this, so that they never make a hit.
NEARLY_A_HIT = 0.9


def first_weights(
    names: Iterable[str], target: Sequence[str] | None, negative: Sequence[str] | None
) -> dict[str, float]:
    """Return the first guess at each action's weight, given a recipe's `target` and `negative`."""

    def guess(name: str) -> float:
        if name in (target or ()):
            return TARGET
        words = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).lower()
        if words in NEGATIVE_WORDS if negative is None else name in negative:
            return NEGATIVE
        return OTHER if target else TARGET

    return {name: guess(name) for name in sorted(names)}


@dataclass(frozen=True, eq=False)
class Actions:
    """Turns a pair's observations into one value: their count, with each weighted by its action.

    A target weighs at least 1, so a pair that has one is a hit. A negative action cancels what came before
    it, and until something else follows, the pair's value is that action's negative weight.
    """

    # Ascending codes, and the weight of each. A last weight is that of any other action, and of none.
    codes: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(
        learned: Mapping[str, float], target: Sequence[str] | None, negative: Sequence[str] | None
    ) -> "Actions":
        """Add to the `learned` weights those of the actions that may yet arrive as events."""
        words = [spelling for word in NEGATIVE_WORDS for spelling in (word, word.title(), word.upper())]
        named = first_weights([*words, *(target or ()), *(negative or ())], target, negative) | dict(learned)
        codes, weights = zip(*sorted((action_code(name), own) for name, own in named.items()), strict=True)
        other = OTHER if target else TARGET
        return Actions(np.array(codes, np.uint32), np.array([*weights, other], np.float32))

    def weights_of(self, codes: np.ndarray) -> np.ndarray:
        return values_at(self.codes, self.weights, codes, self.weights[-1])

    def counts(self, observed: Changes) -> np.ndarray:
        """Return each observation's weighted count, which is 0 if a negative action has cancelled it."""
        weights, (_, _, values, times, _) = self.weights_of(observed.actions), observed
        counts = np.minimum(weights * values.astype(np.float64), LARGEST_VALUE)
        if not (is_negative := weights < 0).any():
            return counts
        firsts, sizes = runs(observed.rows, observed.columns)

        def highest(numbers: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(numbers, firsts).repeat(sizes)

        is_cancelled = highest(is_negative) & (times <= highest(np.where(is_negative, times, NO_TIME)))
        stands = is_negative & (times == highest(times)) & ~highest(~is_cancelled)
        return np.where(stands, weights, counts * ~is_cancelled)

    def combine(self, observed: Changes) -> Changes:
        """Return one entry for each pair, with its value and its newest time."""
        (firsts, sizes), counts = runs(observed.rows, observed.columns), self.counts(observed)
        has_target = np.maximum.reduceat((self.weights_of(observed.actions) >= TARGET) & (counts > 0), firsts)
        values = np.add.reduceat(counts, firsts).clip(max=np.where(has_target, LARGEST_VALUE, NEARLY_A_HIT))
        values = np.where(values < 0, np.minimum.reduceat(counts, firsts), values)
        return take(observed, firsts + sizes - 1)._replace(values=values.astype(np.float32))


class WeightedSource:
    """A matrix of interactions whose values are the counts that `Actions` gives."""

    def __init__(self, source: Source, actions: Actions) -> None:
        self.source, self.actions, self.rule = source, actions, "sum"
        self.rows, self.columns, self.entry_count = source.rows, source.columns, source.entry_count
        self.time_range, self.observation_count = time_range(source), observation_count(source)

    def block(self, i: int, j: int, /) -> Entries:
        return self.actions.combine(self.observations(i, j)).entries

    def observations(self, i: int, j: int, /) -> Changes:
        return observations(self.source, i, j)


def weighted(source: Source, actions: Actions | None) -> Source:
    return WeightedSource(source, actions) if actions and action_counts(source) else source
