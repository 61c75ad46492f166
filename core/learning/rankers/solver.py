"""Sparse item-to-item weights for a catalogue of any size, for EASE and for the next item.

Both are ridge regressions, whose solution needs P = (G + Λ)⁻¹ for a Gram matrix G between columns. Here each
column keeps only its largest elements of G, and its line of P comes from a small dense system among it and
its nearest columns, as in Steck's Markov random fields (2019). So time and memory grow with the number of
choices and of columns, and never with a square. Λ is λ plus G's own diagonal, as dropout would give.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from core.entries import concatenate
from core.executor.protocol import COLUMNS, Executor
from core.history import Log
from core.kernels import item_weights as kernels
from core.kernels.item_weights import Chosen, Lines, Window
from core.learning.memory import SOLVER_WEIGHTS, solver_width
from core.observations import runs
from core.ranker import ItemWeights

# The steps between two rows. No window is as long.
ROW_GAP = 1024
# A trial uses at most this many columns, the commonest.
SPARSE_TRIAL_COLUMNS = 30_000


def joined(logs: Iterable[tuple[np.ndarray, Log]], columns: int) -> Chosen:
    """Join the logs of all rows, given with the row of each element. The strengths must be positive."""
    parts, last = [], 0
    for rows, log in logs:
        moves = -np.diff(log.steps, prepend=0).astype(np.int64)
        moves[runs(rows)[0]] = ROW_GAP
        steps, last = last + np.cumsum(moves), last + int(moves.sum())
        parts.append(Chosen(log.columns, log.strengths * log.shares, steps, steps[:0], steps[:0]))
    every = concatenate(parts)
    # With a mean square of 1, the same λ suits any scale.
    every.strengths[:] /= np.sqrt(np.square(every.strengths).mean(dtype=np.float64)) if last else 1
    starts = np.append(0, np.cumsum(np.bincount(every.columns, minlength=columns)))
    return every._replace(starts=starts, places=np.argsort(every.columns, kind="stable").astype(np.uint32))


@dataclass(eq=False)
class Solver:
    """Holds the approximate P for some choices, which meet as `window` says."""

    executor: Executor
    choices: Chosen
    window: Window
    penalty: float
    # The most elements that a line of G keeps, and the most columns in a line's own system.
    width: int
    nearest: int

    def __post_init__(self) -> None:
        count = len(self.choices.starts) - 1
        self.positions, self.width = np.arange(count, dtype=np.int32), solver_width(count, self.width)
        squares = np.bincount(self.choices.columns, np.square(self.choices.strengths), count)
        self.scales = ((2 * squares + self.penalty) ** -0.5).astype(np.float32)
        gram = self._sums(self.window, diagonal := squares.astype(np.float32)[:, None])
        self.inverse = np.zeros((count, min(self.nearest, self.width) + 1), np.float32)
        sums, own = diagonal.ravel(), (self.positions, self.inverse)
        self.executor.side(kernels.invert_locally, COLUMNS, own, gram, sums + np.float32(self.penalty), sums)
        self.targets = np.ascontiguousarray(gram.targets[:, : self.inverse.shape[1] - 1])

    def autoencoder(self, most: int) -> ItemWeights:
        """Return EASE's B = −P / diag(P), with no diagonal. Each of two columns has its estimate of P."""
        p = _sparse(self.targets, self.inverse[:, :-1], SOLVER_WEIGHTS // 2)
        b = p + p.T.tocsr()
        b.data /= -2 * self.inverse[b.indices, -1]
        return _item_weights(b, most)

    def regression(self, window: Window) -> ItemWeights:
        """Return P·C, where C has the sums for another window, such as that of the later choices."""
        right = self._sums(window, np.empty((len(self.positions), 0), np.float32))
        own = (self.positions, np.zeros_like(right.values), self.targets, self.inverse)
        self.executor.side(kernels.multiply_lines, COLUMNS, own, right)
        return _item_weights(_sparse(right.targets, own[1], SOLVER_WEIGHTS), self.width)

    def _sums(self, window: Window, diagonal: np.ndarray) -> Lines:
        lines = Lines(*(np.zeros((len(self.positions), self.width), kind) for kind in (np.int32, np.float32)))
        own = (self.positions, *lines, diagonal)
        self.executor.side(kernels.largest_sums, COLUMNS, own, self.choices, window, self.scales)
        return lines


def _sparse(targets: np.ndarray, values: np.ndarray, most: int) -> sparse.csr_array:
    """Gather the lines' elements. If there are more than `most`, each line keeps as many as fit."""
    used = values != 0
    used[:, np.searchsorted(np.cumsum(used.sum(axis=0)), most) + 1 :] = False
    starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(np.int32)
    return sparse.csr_array((values[used], targets[used], starts), (len(values),) * 2)


def _item_weights(b: sparse.csr_array, most: int) -> ItemWeights:
    """Keep the largest weights of each line."""
    for line in np.flatnonzero(np.diff(b.indptr) > most):
        weights = b.data[b.indptr[line] : b.indptr[line + 1]]
        weights[np.argsort(np.abs(weights), kind="stable")[:-most]] = 0
    b.eliminate_zeros()
    is_linked = np.diff(b.indptr) > 0
    is_linked[b.indices] = True
    columns, places = np.flatnonzero(is_linked).astype(np.int32), np.cumsum(is_linked, dtype=np.int32) - 1
    starts = np.append(b.indptr[columns], b.nnz).astype(np.int64)
    return ItemWeights(columns, starts, places[b.indices], b.data.copy())
