"""The memory layout of factors for the kernels, and changes of basis that leave predictions unchanged.

A row's line is [c, 1, p, 0…] and a column's [1, d, q, 0…], padded to whole vectors, so that their dot
product is p·q + c + d. Each buffer ends with one more line, with no factors, for unknown ids.
"""

from dataclasses import dataclass

import numpy as np

from core.kernels.vector import LANES

# The first lane that holds a factor. A side's bias is in the lane with the side's own number.
FIRST = 2
CACHE_LINE = 64
# Lines multiplied at a time, which bounds the temporary arrays.
BATCH = 8192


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
    # The biases of unknown ids.
    unknown_biases: tuple[float, float] = (0.0, 0.0)

    @property
    def size(self) -> int:
        return self.vectors[0].shape[1]

    def buffers(self, stride: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Lay the factors out in new buffers. A wider `stride` leaves room for an algorithm's state."""
        rows, columns = (aligned_zeros(len(b) + 1, stride or padded_width(self.size)) for b in self.biases)
        for side, buffer in enumerate((rows, columns)):
            buffer[:-1, side], buffer[-1, side] = self.biases[side], self.unknown_biases[side]
            buffer[:, 1 - side] = 1
            buffer[:-1, FIRST : FIRST + self.size] = self.vectors[side]
        return rows, columns

    @staticmethod
    def of(buffers: tuple[np.ndarray, np.ndarray], size: int) -> "Factors":
        """Return views of the buffers, not copies."""
        rows, columns = buffers
        lanes = slice(FIRST, FIRST + size)
        return Factors((rows[:-1, lanes], columns[:-1, lanes]), (rows[:-1, 0], columns[:-1, 1]))


def centred(factors: Factors, counts: tuple[np.ndarray, np.ndarray]) -> Factors:
    """Move the factors' means, over entries, into the biases, and the rows' mean bias into the columns'."""
    shares = [(n / n.sum()).astype(np.float32) for n in counts]
    (p, q), (c, d) = factors.vectors, factors.biases
    p_mean, q_mean = shares[0] @ p, shares[1] @ q
    p = p - p_mean
    c, d = c + p @ q_mean, d + q @ p_mean
    offset = shares[0] @ c
    return Factors((p, q - q_mean), (c - offset, d + offset))


def principal(factors: Factors, counts: tuple[np.ndarray, np.ndarray], size: int) -> Factors:
    """The best `size` factors for PQᵀ, weighing ids by their entries: uncorrelated, strongest first."""
    roots = []
    for vectors, n in zip(factors.vectors, counts, strict=True):
        weights = np.sqrt(n / n.sum()).astype(np.float32)[:, None]
        gram = np.zeros((factors.size, factors.size))
        for start in range(0, len(n), BATCH):
            weighted = vectors[start : start + BATCH] * weights[start : start + BATCH]
            gram += weighted.T @ weighted
        values, axes = np.linalg.eigh(gram)
        roots.append(axes * np.sqrt(np.maximum(values, 0)))
    left, strengths, right = np.linalg.svd(roots[0].T @ roots[1])
    # Axes too weak for float32 to resolve would only amplify its rounding.
    strengths = strengths[:size]
    shrink = np.where(strengths > 1e-7 * strengths[:1], 1 / np.sqrt(np.maximum(strengths, 1e-30)), 0)
    to_rows, to_columns = roots[1] @ right[:size].T * shrink, roots[0] @ left[:, :size] * shrink
    p, q = factors.vectors
    return Factors((p @ to_rows.astype(np.float32), q @ to_columns.astype(np.float32)), factors.biases)


def readable(factors: Factors, counts: tuple[np.ndarray, np.ndarray]) -> Factors:
    """The same scores on centred principal axes. Each axis points the way that the columns are skewed."""
    turned = principal(centred(factors, counts), counts, factors.size)
    p, q = turned.vectors
    signs = np.where(counts[1] @ q.astype(np.float64) ** 3 < 0, -1, 1).astype(np.float32)
    # Adding zero turns -0.0 into 0.0.
    return Factors((p * signs + 0, q * signs + 0), turned.biases)
