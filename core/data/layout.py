"""Factors as the kernels want them.

A row's line is [c, 1, p, 0…] and a column's [1, d, q, 0…], padded to whole vectors, so that their dot
product is p·q + c + d. Each buffer ends with one more line, with no bias or factors, for unknown ids.
"""

from dataclasses import dataclass

import numpy as np

from core.kernels.vector import LANES

# The first lane that holds a factor. A side's bias is in the lane with the side's own number.
FIRST = 2
CACHE_LINE = 64


def padded_width(factors: int) -> int:
    return -(-(factors + FIRST) // LANES) * LANES


def aligned_zeros(lines: int, width: int, dtype: type | np.dtype = np.float32) -> np.ndarray:
    size = lines * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(lines, width)


def aligned_copy(buffer: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(buffer.shape[0], buffer.shape[1], buffer.dtype)
    copy[:] = buffer
    return copy


@dataclass(frozen=True, eq=False)
class Factors:
    """Both sides' factors and biases, unpadded. Index 0 is rows and 1 is columns."""

    vectors: tuple[np.ndarray, np.ndarray]
    biases: tuple[np.ndarray, np.ndarray]

    @property
    def size(self) -> int:
        return self.vectors[0].shape[1]

    def buffers(self, stride: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """New buffers; a `stride` beyond the padded width leaves room for an algorithm's state."""
        rows, columns = (aligned_zeros(len(b) + 1, stride or padded_width(self.size)) for b in self.biases)
        for side, buffer in enumerate((rows, columns)):
            buffer[:-1, side] = self.biases[side]
            buffer[:, 1 - side] = 1
            buffer[:-1, FIRST : FIRST + self.size] = self.vectors[side]
        return rows, columns

    @staticmethod
    def of(buffers: tuple[np.ndarray, np.ndarray], size: int) -> "Factors":
        """Views of the buffers, not copies."""
        rows, columns = buffers
        lanes = slice(FIRST, FIRST + size)
        return Factors((rows[:-1, lanes], columns[:-1, lanes]), (rows[:-1, 0], columns[:-1, 1]))
