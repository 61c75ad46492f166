"""Growing a forest for each field, to follow the relations that bend too sharply for the mixtures."""

from collections.abc import Callable, Sequence

import numpy as np

from core.filling.estimates import KEPT, by_mixtures, standardised
from core.filling.mixture import BUDGET, Candidates
from core.filling.trees import grow
from core.learning.memory import FOREST_CELLS
from core.table import Forests, Mixtures, TableField, spans_of

TREES = 50
# The fewest lines in a leaf, and the cuts that a node tries for each column of the table.
LEAF_LINES, TRIES = 2, 0.7
FEWEST_LINES = 40
# Rough nanoseconds for one line to be tried with one cut at each depth of a tree.
CUT_COST = 30


def _tries(width: int) -> int:
    return max(3, int(TRIES * width))


def affordable_lines(candidates: Candidates, fields: int, mixtures: Mixtures) -> int:
    """How many lines there is time for, in each fold and once more. It is 0 if they are too few."""
    cost = TREES * _tries(len(mixtures.centres)) * CUT_COST + len(mixtures.shares) * candidates.line_cost
    lines = int(min(2 * BUDGET / (candidates.folds + 1) / cost, FOREST_CELLS) / fields)
    return lines if lines >= FEWEST_LINES and fields > 1 else 0


def grow_forests(
    fields: Sequence[TableField], mixtures: Mixtures, lines: np.ndarray, weights: np.ndarray, each: Callable
) -> Forests | None:
    """Grow a forest for each field that has weight and is known in some lines."""
    spans, width = spans_of(fields), lines.shape[1]

    def forest(k: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        span = spans[k]
        known = lines[~np.isnan(lines[:, span.start])]
        truth, known[:, span] = known[:, span].copy(), np.nan
        # The other blanks are filled without this field, as they will be when it is asked for.
        filled = standardised(mixtures, by_mixtures(mixtures, known)[0])
        slots, amounts = truth.argmax(axis=1).astype(np.int32), np.ones(len(truth))
        if not fields[k].levels:
            amounts = ((truth - mixtures.centres[span]) / mixtures.spreads[span] - KEPT * filled[:, span])[
                :, 0
            ]
        cells, others = np.ascontiguousarray(filled.T, np.float32), np.delete(np.arange(width), span)
        keys = np.random.default_rng(k).integers(2**63, size=TREES, dtype=np.uint64)
        return [grow(cells, others, slots, amounts, _tries(width), LEAF_LINES, key) for key in keys]

    used = [k for k, span in enumerate(spans) if weights[k] > 0 and not np.isnan(lines[:, span.start]).all()]
    if not used:
        return None
    trees = [tree for own in each(forest, used) for tree in own]
    roots = np.cumsum([0, *(len(columns) for columns, *_ in trees[:-1])], dtype=np.int32)
    columns, children, values = map(np.concatenate, zip(*trees, strict=True))
    return Forests(weights, np.repeat(np.array(used, np.int32), TREES), roots, columns, children, values)
