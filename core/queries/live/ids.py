"""A side's ids as its matrix has them now."""

from collections.abc import Iterable, Sequence

import numpy as np

from core.ids import Ids, hash_id

# A new id's text, hash and position as Python objects, without the text's characters.
NEW_ID_BYTES = 200


class LiveIds(Ids):
    """The trained ids keep their positions, and new ones follow in order of arrival, not of hash.

    The length includes room for more. A position that is `absent` is free, or its id was removed, and no
    lookup finds it.
    """

    def __init__(self, trained: Ids, room: int) -> None:
        super().__init__(np.append(trained.hashes, np.zeros(room, np.uint64)), trained.text, trained.offsets)
        self.trained = trained
        self.new: list[str] = []
        self.absent = np.arange(len(self)) >= len(trained)
        self._positions: dict[int, int] = {}
        self._new_bytes = 0

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.absent.nbytes + self._new_bytes

    @property
    def room(self) -> int:
        return len(self) - len(self.trained) - len(self.new)

    def add(self, texts: Sequence[str]) -> None:
        """Give positions to ids that have none. They are absent at first."""
        for text in texts:
            position, hashed = len(self.trained) + len(self.new), hash_id(text)
            self.hashes[position], self._positions[hashed] = hashed, position
            self.new.append(text)
            self._new_bytes += NEW_ID_BYTES + len(text)

    def placed(self, hashes: np.ndarray) -> np.ndarray:
        """Each id's position, even if it is absent, or -1."""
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
        return self.present(self.placed(hashes))

    def texts(self, positions: Iterable[int] | np.ndarray | None = None) -> list[str]:
        if positions is None:
            return self.trained.texts() + self.new
        chosen, size = np.fromiter(positions, np.int64), len(self.trained)
        trained = iter(self.trained.texts(chosen[chosen < size]))
        return [
            next(trained) if position < size else self.new[position - size] for position in chosen.tolist()
        ]
