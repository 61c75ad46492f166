"""The columns with the most hits: what every other ranker must beat."""

from core.learning.rankers.feedback import Choices, Feedback
from core.ranker import Ranker


class Popular:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        return feedback.popular, options

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        return feedback.popular
