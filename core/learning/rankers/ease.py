"""EASE (Steck 2019): B = −P / diag(P) with a zero diagonal, where P = (XᵀX + Λ)⁻¹.

Λ is λ plus each column's own sum of squares, as dropout would give (Steck 2020). A row weighs less the more
entries it has. P is exact on the commonest columns, or the sparse solver's on all. Each column keeps its
largest weights.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from core.kernels.arguments import Grouped
from core.kernels.implicit import add_cooccurrences
from core.kernels.item_weights import Chosen, Window
from core.learning.rankers.feedback import Choices, Feedback, Ladders
from core.learning.rankers.solver import SPARSE_TRIAL_COLUMNS, Solver
from core.ranker import EASE, NO_ITEM_WEIGHTS, ItemWeights, Ranker, term_weights

LADDERS: Ladders = {"regularization": lambda n: 100 * 2.0**n, "discount": lambda n: n / 8}
FIRST = {name: ladder(0) for name, ladder in LADDERS.items()}
# An exact trial uses this many columns. The cost is cubic in them, and the best λ hardly depends on the rest.
TRIAL_COLUMNS = 3000
# Where there is no room for all columns, those that hold this share of the strength are enough.
HEAD = 0.97
# Lines of P that are held at a time.
BATCH = 256
# For the sparse solver, all of a row's entries meet.
TOGETHER = Window(np.ones(1, np.float32), np.ones(1, np.float32), 1000)
# A line's system is better the more columns it has, and costs their cube. This is the sum of those cubes,
# for the final fit and for a trial.
WORK, TRIAL_WORK = 5e11, 2e10


class Ease:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        trial, is_exact = Ease.trial(feedback, options)
        choices = feedback.tune("ease", trial, options, LADDERS) | {"exact": is_exact}
        del trial
        return Ease.fit(feedback, choices), choices

    @staticmethod
    def trial(feedback: Feedback, options: Choices) -> tuple[Callable[[Choices], Ranker], bool]:
        """Return a quicker fit, and whether it is the exact one on the commonest columns.

        The sparse solver reaches a long tail, but does badly where most columns meet. Validation decides.
        """
        most, kept = options["max_columns"], options["neighbours"]
        columns = feedback.commonest(min(most, TRIAL_COLUMNS))
        gram = cache(partial(_gram, feedback, columns))
        exact = _trying(feedback, lambda penalty: _exact(columns, gram().copy(), kept, penalty))
        if _head(feedback, most) <= most:
            return exact, True
        chosen = feedback.choices(in_order=False, most_columns=SPARSE_TRIAL_COLUMNS)
        approximate = _trying(feedback, partial(_approximate, feedback, chosen, TRIAL_WORK, kept))
        if feedback.validated and feedback.quality_of(exact(FIRST)) > feedback.quality_of(approximate(FIRST)):
            return exact, True
        return approximate, False

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        most, settings = choices["max_columns"], (choices["neighbours"], choices["regularization"])
        if choices.get("exact", True):
            columns = feedback.commonest(min(most, _head(feedback, most)))
            weights = _exact(columns, _gram(feedback, columns), *settings)
        else:
            weights = _approximate(feedback, feedback.choices(in_order=False), WORK, *settings)
        return _ranker(feedback, weights, choices)


def _trying(feedback: Feedback, solve: Callable[[float], ItemWeights]) -> Callable[[Choices], Ranker]:
    """Trials of the discount share their weights."""
    solved = lru_cache(3)(solve)
    return lambda choices: _ranker(feedback, solved(choices["regularization"]), choices)


def _ranker(feedback: Feedback, weights: ItemWeights, choices: Choices) -> Ranker:
    if len(weights.columns) < 2:
        return feedback.popular
    neighbours = feedback.discounted(weights, choices.get("discount", 0))
    return replace(feedback.popular, neighbours=neighbours, weights=term_weights({EASE: 1}))


def _head(feedback: Feedback, most: int) -> int:
    """Count the columns that need weights: all if there is room, or else those with nearly all strength."""
    mass = np.sort(feedback.mass[1])[::-1]
    if (used := int(np.count_nonzero(mass))) <= most:
        return used
    return int(np.searchsorted(np.cumsum(mass), HEAD * mass.sum())) + 1


def _approximate(feedback: Feedback, chosen: Chosen, work: float, kept: int, penalty: float) -> ItemWeights:
    nearest = round((work / np.count_nonzero(np.diff(chosen.starts))) ** (1 / 3))
    return Solver(feedback.executor, chosen, TOGETHER, penalty, kept, nearest).autoencoder(kept)


def _exact(columns: np.ndarray, gram: np.ndarray, kept: int, penalty: float) -> ItemWeights:
    """The lower half of `gram` is overwritten by that of P. Λ keeps the matrix positive definite."""
    if len(columns) < 2:
        return NO_ITEM_WEIGHTS
    np.fill_diagonal(gram, 2 * gram.diagonal() + penalty)
    # SciPy has a BLAS of its own, which may have been loaded after the engine's limit was set.
    with threadpool_limits(1):
        factor, _ = lapack.spotrf(gram.T, overwrite_a=True, clean=False)
        lower = lapack.spotri(factor, overwrite_c=True)[0].T
    targets, weights = _pruned(lower, min(kept, len(columns) - 1))
    return ItemWeights(
        columns, np.arange(len(columns) + 1) * targets.shape[1], targets.ravel(), weights.ravel()
    )


def _weighted(feedback: Feedback, columns: np.ndarray) -> Iterator[sparse.csr_array]:
    """Yield X, one shard of rows at a time."""
    places = np.full(len(feedback.ids[1]), -1, np.int32)
    places[columns] = np.arange(len(columns))
    roots, starts = feedback.row_weights, feedback.ids[0].shard_starts
    for shard, (rows, own, strengths) in enumerate(feedback.shards()):
        used = (places[own] >= 0) & (strengths > 0)
        cells = (rows[used] - starts[shard], places[own[used]])
        shape = (starts[shard + 1] - starts[shard], len(columns))
        yield sparse.csr_array((strengths[used] * roots[rows[used]], cells), shape).sorted_indices()


def _gram(feedback: Feedback, columns: np.ndarray) -> np.ndarray:
    """Return the lower half of XᵀX."""
    size, threads, shards = len(columns), feedback.stage.run.threads, _weighted(feedback, columns)
    gram = np.zeros((size, size), np.float32)
    with ThreadPoolExecutor(threads) as pool:
        for x in shards:
            grouped = Grouped(x.indptr.astype(np.int64), x.indices.astype(np.int32), x.data)
            list(pool.map(partial(add_cooccurrences, grouped, gram, threads), range(threads)))
    return gram


def _pruned(lower: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    targets, weights = np.empty((len(lower), keep), np.int32), np.empty((len(lower), keep), np.float32)
    diagonal = lower.diagonal().copy()
    for start in range(0, len(lower), BATCH):
        chosen = slice(start, start + BATCH)
        b = np.ascontiguousarray((lower[chosen] + lower[:, chosen].T) / -diagonal)
        np.fill_diagonal(b[:, chosen], 0)
        largest = np.sort(np.argpartition(np.abs(b), -keep)[:, -keep:])
        targets[chosen], weights[chosen] = largest, np.take_along_axis(b, largest, 1)
    return targets, weights
