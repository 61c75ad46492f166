"""A model's working copy, whose arrays may be written to and have spare positions for new ids."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from core.history import NO_HISTORY, History
from core.ids import Ids, hash_id
from core.likelihood import Likelihood
from core.model import Model
from core.ranker import Embedding

# A new id's text, hash and position as Python objects, without the text's characters.
NEW_ID_BYTES = 200


class LiveIds(Ids):
    """A side's current ids. Trained ids keep their positions, and new ones follow in order of arrival.

    The length includes the spare positions. A position that is `absent` is spare, or its id was removed, and
    no lookup finds it.
    """

    def __init__(self, trained: Ids, spare: int) -> None:
        super().__init__(np.append(trained.hashes, np.zeros(spare, np.uint64)), trained.text, trained.offsets)
        self.trained = trained
        self.new: list[str] = []
        self.absent = np.arange(len(self)) >= len(trained)
        self._positions: dict[int, int] = {}
        self._new_bytes = 0

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.absent.nbytes + self._new_bytes

    @property
    def spare(self) -> int:
        """The number of positions that are still free."""
        return len(self) - len(self.trained) - len(self.new)

    def add(self, texts: Sequence[str]) -> None:
        """Give positions to ids that have none. They are absent at first."""
        for text in texts:
            position, hashed = len(self.trained) + len(self.new), hash_id(text)
            self.hashes[position], self._positions[hashed] = hashed, position
            self.new.append(text)
            self._new_bytes += NEW_ID_BYTES + len(text)

    def positions_of(self, hashes: np.ndarray) -> np.ndarray:
        """Return each id's position, even if it is absent, or -1 if it has none."""
        positions = self.trained.find_hashes(hashes)
        if self._positions and len(missed := np.flatnonzero(positions < 0)):
            positions[missed] = [self._positions.get(hashed, -1) for hashed in hashes[missed].tolist()]
        return positions

    def present(self, positions: np.ndarray) -> np.ndarray:
        return np.where(self.absent[positions], -1, positions)

    def find(self, text: str) -> int:
        position = self.trained.find(text)
        if position < 0:
            position = self._positions.get(hash_id(text), -1)
        return -1 if self.absent[position] else position

    def find_hashes(self, hashes: np.ndarray) -> np.ndarray:
        return self.present(self.positions_of(hashes))

    def texts(self, positions: Iterable[int] | np.ndarray | None = None) -> list[str]:
        if positions is None:
            return self.trained.texts() + self.new
        chosen, size = np.fromiter(positions, np.int64), len(self.trained)
        trained = iter(self.trained.texts(chosen[chosen < size]))
        return [
            next(trained) if position < size else self.new[position - size] for position in chosen.tolist()
        ]


@dataclass(frozen=True, eq=False)
class LiveEmbedding(Embedding):
    """An embedding that folds in against the trained factors only, so earlier fold-ins have no effect."""

    trained: Embedding
    guessed: tuple[np.ndarray, np.ndarray]

    def gram(self, side: int, guessed: np.ndarray = NO_HISTORY.others) -> np.ndarray:
        return self.trained.gram(side, self.guessed[1 - side])

    def contributions(
        self, side: int, history: History, guessed: np.ndarray = NO_HISTORY.others
    ) -> np.ndarray:
        known = history.others < len(self.trained.side(1 - side))
        contributions = np.zeros((len(known), self.rows.shape[1]), np.float32)
        usable = History(history.others[known], history.strengths[known])
        contributions[known] = self.trained.contributions(side, usable, self.guessed[1 - side])
        return contributions


def working_copy(model: Model, spares: tuple[int, int], guessed: tuple[np.ndarray, np.ndarray]) -> Model:
    """Copy the model, with `spares` more positions on each side, each of which starts as an unknown id.

    `guessed` has each side's ids whose vectors come from their attributes alone.
    """
    row_ids, column_ids = (LiveIds(side.ids, spare) for side, spare in zip(model.sides, spares, strict=True))
    row_places, column_places = (
        np.append(np.arange(len(ids.trained)), np.full(ids.spare, -1)) for ids in (row_ids, column_ids)
    )
    copy = model.reindex((row_ids, column_ids), (row_places, column_places))
    # The copy's counts will change, but fold-in must go on using the summary of the trained ones.
    rows, columns = (
        trained.varied(**{field.name: getattr(side, field.name) for field in fields(side)})
        for trained, side in zip(model.sides, copy.sides, strict=True)
    )
    ranker = copy.ranker
    if ranker and model.ranker:
        own = ranker.embedding
        # A new column's score is not discounted.
        own.discounts[len(model.columns.ids) :] = 1
        live = LiveEmbedding(own.rows, own.columns, own.loss, own.discounts, model.ranker.embedding, guessed)
        ranker = replace(ranker, embedding=live, neighbours=model.ranker.neighbours)
    return replace(copy, rows=rows, columns=columns, ranker=ranker, levels=replace(model.levels))


def set_column_likelihood(likelihood: Likelihood, column: int, own: Likelihood) -> None:
    """Write the scale and transform of `own`, which has one column, into a column of `likelihood`."""
    for name in ("mean", "spread", "low", "high"):
        getattr(likelihood, name)[column] = getattr(own, name)[0]
    if likelihood.transform:
        given = own.as_transformed().transform
        for name in ("power", "shift", "unit"):
            getattr(likelihood.transform, name)[column] = getattr(given, name)[0]
