"""An array that is filled batch by batch, with no second copy at the end."""

import numpy as np


class Growing:
    def __init__(self, dtype: type, expected: int = 0) -> None:
        # Pages that are never written take no memory, so a generous guess costs nothing.
        self._room: np.ndarray = np.empty(expected, dtype)
        self._length = 0

    def __len__(self) -> int:
        return self._length

    @property
    def array(self) -> np.ndarray:
        return self._room[: self._length]

    def claim(self, count: int) -> np.ndarray:
        """The next `count` places, for the caller to fill."""
        if self._length + count > len(self._room):
            room = np.empty(2 * self._length + count, self._room.dtype)
            room[: self._length] = self.array
            self._room = room
        self._length += count
        return self._room[self._length - count : self._length]

    def extend(self, part: np.ndarray) -> None:
        self.claim(len(part))[:] = part
