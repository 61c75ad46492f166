"""The best columns of many rows at once. `core.ranker` has the scores, for one row."""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.vector import get, put


class Links(NamedTuple):
    """An entry in column u adds its strength times `weights[lines[u]]` to `targets[lines[u]]`."""

    # -1 for a column with no line.
    lines: Array
    targets: Array
    weights: Array


@inline
def _replace_worst(scores: Array, places: Array, score: np.float32, place: int) -> None:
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
    scores[at], places[at] = score, place


@kernel
def find_best(
    products: Array,
    common: Array,
    links: Links,
    history: Grouped,
    seen: Grouped,
    scores: Array,
    places: Array,
) -> None:
    """For each line of `products`, add the links and `common`, and keep the best that the row has not seen.

    `scores` starts as -inf. It and `places` end in no order.
    """
    size = links.targets.shape[1]
    for k in range(len(products)):
        line, best = products[k], scores[k]
        for j in range(history.starts[k], history.starts[k + 1]):
            first, strength = np.int64(links.lines[history.others[j]]) * size, history.values[j]
            for at in range(first, first + size * (first >= 0 and strength != 0)):
                u = get(links.targets, at)
                put(line, u, get(line, u) + strength * get(links.weights, at))
        for j in range(seen.starts[k], seen.starts[k + 1]):
            put(line, seen.others[j], -np.inf)
        worst = best[0]
        for u in range(len(line)):
            score = get(line, u) + get(common, u)
            if score > worst:
                _replace_worst(best, places[k], score, u)
                worst = best[0]
