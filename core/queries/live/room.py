"""A model's working copy: its arrays may be written to, and have room for new ids."""

from dataclasses import dataclass, replace

import numpy as np

from core.likelihood import Likelihood
from core.model import Model, Side
from core.queries.live.ids import LiveIds
from core.ranker import NO_HISTORY, Embedding, History, Popularity, Ranker


@dataclass(frozen=True, eq=False)
class LiveEmbedding(Embedding):
    """It folds in against the trained factors alone, so what was folded before has no say."""

    trained: Embedding
    guessed: tuple[np.ndarray, np.ndarray]

    def pulls(self, side: int, history: History, guessed: np.ndarray = NO_HISTORY.others) -> np.ndarray:
        known = history.others < len(self.trained.side(1 - side))
        pulls = np.zeros((len(known), self.rows.shape[1]), np.float32)
        usable = History(history.others[known], history.strengths[known])
        pulls[known] = self.trained.pulls(side, usable, self.guessed[1 - side])
        return pulls


def with_room(model: Model, rooms: tuple[int, int], guessed: tuple[np.ndarray, np.ndarray]) -> Model:
    """Each new position starts as an unknown id. `guessed` are the ids that have only attributes."""
    return replace(
        model,
        rows=_side(model.rows, *rooms),
        columns=_side(model.columns, *rooms[::-1]),
        likelihood=_scale(model.likelihood, rooms[1]),
        ranker=model.ranker and _ranker(model.ranker, rooms, guessed),
    )


def set_column_likelihood(likelihood: Likelihood, column: int, own: Likelihood) -> None:
    for name in ("mean", "spread", "low", "high"):
        getattr(likelihood, name)[column] = getattr(own, name)[0]
    if likelihood.transform:
        given = own.as_transformed().transform
        for name in ("power", "shift", "unit"):
            getattr(likelihood.transform, name)[column] = getattr(given, name)[0]


def _longer(array: np.ndarray, room: int, fill: float = 0) -> np.ndarray:
    return np.concatenate([array, np.full((room, *array.shape[1:]), fill, array.dtype)])


def _side(side: Side, room: int, other_room: int) -> Side:
    return side.varied(
        ids=LiveIds(side.ids, room),
        factors=_longer(side.factors, room),
        biases=_longer(side.biases, room, side.unknown_bias),
        counts=_longer(side.counts, room),
        noise=_longer(side.noise, room, side.noise[-1]),
        variance=_longer(side.variance, room, side.variance[-1]),
        learned_prior=side.learned_prior
        and replace(side.learned_prior, pattern=_longer(side.learned_prior.pattern, other_room)),
    )


def _scale(likelihood: Likelihood, room: int) -> Likelihood:
    if not likelihood.per_column:
        return likelihood
    size = len(likelihood.mean)
    return likelihood.take(np.minimum(np.arange(size + room), size - 1))


def _ranker(ranker: Ranker, rooms: tuple[int, int], guessed: tuple[np.ndarray, np.ndarray]) -> Ranker:
    old, popular = ranker.embedding, ranker.popularity
    rows, columns = map(_longer, (old.rows, old.columns), rooms)
    embedding = LiveEmbedding(rows, columns, old.loss, _longer(old.discounts, rooms[1], 1), old, guessed)
    popularity = Popularity(*map(_longer, (popular.rows, popular.columns), rooms))
    trend = None if ranker.trend is None else _longer(ranker.trend, rooms[1], 1)
    return replace(ranker, embedding=embedding, popularity=popularity, trend=trend)
