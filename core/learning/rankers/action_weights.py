"""Learning how much each action says about what a row chooses next."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace

from core.actions import NEARLY_A_HIT, TARGET, Actions
from core.learning.rankers.ease import FIRST, TRIAL_COLUMNS, Ease
from core.learning.rankers.feedback import Choices, Feedback
from core.options import EaseOptions
from core.ranker import Ranker

# Only the commonest actions are tuned. The others keep their first weights.
MOST_TUNED = 6


def tune_actions(
    feedback: Feedback,
    first: Mapping[str, float],
    counts: Mapping[str, int],
    actions_of: Callable[[Mapping[str, float]], Actions],
) -> dict[str, float]:
    """Tune the weights by how they change validation's histories, for one EASE that has the `first` ones."""
    tuned = sorted(first, key=lambda name: -counts[name])[:MOST_TUNED]
    # Weights are relative, so the commonest target stays as it is.
    anchor = next((name for name in tuned if first[name] >= TARGET), None)
    ladders = {name: _ladder(first[name]) for name in tuned if name != anchor}
    if not (ladders and feedback.validated):
        return dict(first)
    ease = Ease.trial(feedback, asdict(EaseOptions(max_columns=TRIAL_COLUMNS)))[0](FIRST)

    def scaled(weights: Choices) -> dict[str, float]:
        """The weakest target weighs 1."""
        least = min((weights[name] for name in first if first[name] >= TARGET), default=1)
        return {name: weights[name] / (least if first[name] >= TARGET else 1) for name in first}

    def ranker(weights: Choices) -> Ranker:
        return replace(ease, signal=replace(ease.signal, actions=actions_of(scaled(weights))))

    return scaled(feedback.tune("actions", ranker, {**first, **dict.fromkeys(ladders)}, ladders))


def _ladder(first: float) -> Callable[[int], float]:
    """An action keeps its kind: a target, a negative one, or another."""
    if first >= TARGET:
        return lambda n: first * 4.0**n
    return lambda n: min(max(first * 3.0**n, -5.0), NEARLY_A_HIT)
