"""The best columns of many rows at once. `core.ranker` has the scores, for one row."""

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.vector import get, put


@kernel
def add_lines(scores: Array, inputs: Grouped, lines: Grouped, columns: Array) -> None:
    """Add to each line of `scores` its inputs times their `lines`, whose targets index `columns`."""
    for k in range(len(scores)):
        own = scores[k]
        for j in range(inputs.starts[k], inputs.starts[k + 1]):
            line, times = inputs.others[j], inputs.values[j]
            for at in range(lines.starts[line], lines.starts[line + 1]):
                u = get(columns, get(lines.others, at))
                put(own, u, get(own, u) + times * get(lines.values, at))


@inline
def replace_worst(scores: Array, places: Array, score: np.float32, place: int) -> None:
    """In a heap with the worst at its root: the lowest score and, of those, the last place."""
    at = 0
    while 2 * at + 1 < len(scores):
        child, other = 2 * at + 1, min(2 * at + 2, len(scores) - 1)
        tied = scores[other] == scores[child]
        if scores[other] < scores[child] or (tied and places[other] > places[child]):
            child = other
        if scores[child] >= score:
            break
        scores[at], places[at], at = scores[child], places[child], child
    if len(scores):
        scores[at], places[at] = score, place


@kernel
def find_best(products: Array, common: Array, seen: Grouped, scores: Array, places: Array) -> None:
    """For each line of `products`, add `common`, and keep the best that the row has not seen.

    `scores` starts as -inf. It and `places` end in no order.
    """
    for k in range(len(products)):
        line, best = products[k], scores[k]
        for j in range(seen.starts[k], seen.starts[k + 1]):
            put(line, seen.others[j], -np.inf)
        worst = best[0]
        for u in range(len(line)):
            score = get(line, u) + get(common, u)
            if score > worst:
                replace_worst(best, places[k], score, u)
                worst = best[0]
