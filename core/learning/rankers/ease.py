"""EASE (Steck 2019): B = −P / diag(P) with a zero diagonal, where P = (XᵀX + Λ)⁻¹.

Λ is λ plus each column's own sum of squares, as dropout would give (Steck 2020). A row weighs less the more
entries it has. Only the commonest columns take part, and each keeps its largest weights.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from core.kernels.arguments import Grouped
from core.kernels.implicit import add_cooccurrences
from core.learning.rankers.feedback import Choices, Feedback, Ladders
from core.ranker import ItemWeights, Ranker

LADDERS: Ladders = {"regularization": lambda n: 100 * 2.0**n}
# A trial uses this many columns. The cost is cubic in them, and the best λ hardly depends on the rest.
TRIAL_COLUMNS = 3000
# Lines of P that are held at a time.
BATCH = 256
# A function that returns some lines of P.
Lines = Callable[[slice], np.ndarray]


class Ease:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        columns = {"max_columns": min(TRIAL_COLUMNS, options["max_columns"])}
        choices = feedback.tune("ease", lambda trial: Ease.fit(feedback, trial | columns), options, LADDERS)
        return Ease.fit(feedback, choices), choices

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        rows, most = len(feedback.ids[0]), choices["max_columns"]
        # With few rows, the dual form takes twice the columns in the same memory.
        columns = _commonest(feedback, 2 * most if rows <= most // 3 else most)
        if len(columns) < 2:
            return feedback.popular
        invert = (
            _dual
            if rows <= most // 3 and rows < len(columns)
            else partial(_primal, feedback.stage.run.threads)
        )
        # SciPy has a BLAS of its own, which may have been loaded after the engine's limit was set.
        with threadpool_limits(1):
            lines, diagonal = invert(_weighted(feedback, columns), len(columns), choices["regularization"])
            targets, weights = _pruned(lines, diagonal, min(choices["neighbours"], len(columns) - 1))
        neighbours = ItemWeights(columns, targets, weights)
        return replace(feedback.popular, neighbours=neighbours, weights=np.array([0, 1.0, 0]))


def _commonest(feedback: Feedback, most: int) -> np.ndarray:
    mass = feedback.mass[1]
    order = np.argsort(-mass, kind="stable")[:most]
    return np.sort(order[mass[order] > 0]).astype(np.int32)


def _weighted(feedback: Feedback, columns: np.ndarray) -> Iterator[sparse.csr_array]:
    """Yield X, one shard of rows at a time."""
    places = np.full(len(feedback.ids[1]), -1, np.int32)
    places[columns] = np.arange(len(columns))
    mass, starts = feedback.mass[0], feedback.ids[0].shard_starts
    weights = np.maximum(mass, 1) ** -0.5
    roots = np.sqrt(weights * mass.sum() / (weights @ mass)).astype(np.float32)
    for shard, (rows, own, strengths) in enumerate(feedback.shards()):
        used = (places[own] >= 0) & (strengths > 0)
        cells = (rows[used] - starts[shard], places[own[used]])
        shape = (starts[shard + 1] - starts[shard], len(columns))
        yield sparse.csr_array((strengths[used] * roots[rows[used]], cells), shape).sorted_indices()


def _primal(
    threads: int, shards: Iterator[sparse.csr_array], size: int, penalty: float
) -> tuple[Lines, np.ndarray]:
    gram = np.zeros((size, size), np.float32)
    with ThreadPoolExecutor(threads) as pool:
        for x in shards:
            grouped = Grouped(x.indptr.astype(np.int64), x.indices.astype(np.int32), x.data)
            list(pool.map(partial(add_cooccurrences, grouped, gram, threads), range(threads)))
    np.fill_diagonal(gram, 2 * gram.diagonal() + penalty)
    lower = _inverted(gram)

    def lines(chosen: slice) -> np.ndarray:
        return lower[chosen] + lower[:, chosen].T

    return lines, lower.diagonal().copy()


def _dual(shards: Iterator[sparse.csr_array], size: int, penalty: float) -> tuple[Lines, np.ndarray]:
    """With Z = X·Λ^−½, P = Λ^−½·(I − Zᵀ(ZZᵀ + I)⁻¹Z)·Λ^−½."""
    x = sparse.vstack(list(shards), format="csr")
    scales = ((x.multiply(x).sum(axis=0) + penalty) ** -0.5).astype(np.float32)
    z = x @ sparse.diags_array(scales)
    inverse = _inverted(np.tril((z @ z.T).toarray()) + np.eye(z.shape[0], dtype=np.float32))
    transposed = z.T.tocsr()
    solved = transposed @ (inverse + np.tril(inverse, -1).T)

    def lines(chosen: slice) -> np.ndarray:
        return -scales[chosen, None] * (transposed @ solved[chosen].T).T * scales

    return lines, scales**2 * (1 - transposed.multiply(solved).sum(axis=1))


def _inverted(lower: np.ndarray) -> np.ndarray:
    """The lower half of a symmetric matrix becomes its inverse's, in place. Λ keeps it positive definite."""
    factor, _ = lapack.spotrf(lower.T, overwrite_a=True, clean=False)
    return lapack.spotri(factor, overwrite_c=True)[0].T


def _pruned(lines: Lines, diagonal: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    targets, weights = np.empty((len(diagonal), keep), np.uint16), np.empty((len(diagonal), keep), np.float32)
    for start in range(0, len(diagonal), BATCH):
        chosen = slice(start, start + BATCH)
        b = np.ascontiguousarray(lines(chosen) / -diagonal)
        np.fill_diagonal(b[:, chosen], 0)
        largest = np.sort(np.argpartition(np.abs(b), -keep)[:, -keep:])
        targets[chosen], weights[chosen] = largest, np.take_along_axis(b, largest, 1)
    return targets, weights
