"""The n highest of many scores, without ordering the rest."""

import numpy as np

# Scores per block: long enough for a vector maximum, short enough to leave few candidates.
BLOCK = 512


def top_positions(scores: np.ndarray, n: int) -> np.ndarray:
    """Positions of the n highest scores, best first. Ties go to the lower position; -inf is never chosen.

    The n-th highest block maximum is a floor for the n-th highest score, so one pass finds the few
    blocks that can hold a winner and only those are looked at again.
    """
    if len(scores) > 4 * n * BLOCK:
        starts = np.arange(0, len(scores), BLOCK)
        maxima = np.maximum.reduceat(scores, starts)
        chosen = np.sort(starts[_highest(maxima, n)])
        positions = (chosen[:, None] + np.arange(BLOCK)).ravel()
        positions = positions[positions < len(scores)]
        return positions[_highest(scores[positions], n)]
    return _highest(scores, n)


def _highest(scores: np.ndarray, n: int) -> np.ndarray:
    floor = np.partition(scores, -n)[-n] if len(scores) > n else -np.inf
    above = np.flatnonzero(scores > floor)
    if floor > -np.inf:
        above = np.concatenate([above, np.flatnonzero(scores == floor)[: n - len(above)]])
    return above[np.argsort(-scores[above], kind="stable")]
