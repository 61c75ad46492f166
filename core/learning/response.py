"""Fitting the response curve, which turns a score into the best estimate for it.

    estimate = low + (high − low) · sigmoid(f(score))

Here f is a rising spline, and the range is that of the transformed values. So the curve bends where a score
nears an end of the range, in place of being cut off there. For values of 0 and 1 it is logistic regression on
the score. Under a transform it also lifts a score, which is about the mean of g(r), to the mean of r.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from core.entries import Entries, take
from core.likelihood import STRAIGHT, Curve, Likelihood
from core.metrics import find_metric, is_clear

# The spline has ∛n / 2 knots for n entries, and no more than this.
MOST_KNOTS = 12
# A bend in the spline costs as much as this many entries.
STIFFNESS = 3
# Newton's method stops after this many steps, or at a step this small.
MOST_STEPS, SETTLED = 12, 0.01
# A curve must lower the loss by this share, and by more than chance unless so many scores would be clipped.
WORTHWHILE, OFTEN_CLIPPED = 1e-3, 0.02
# The curve is stored as straight pieces. Each spans this much of f, and they go on for `TAIL` past the knots.
PIECE, TAIL = 0.2, 5
# The last pieces reach this far in units of σ, so that no score in use is beyond them.
FAR = 1e4


def fit_curve(likelihood: Likelihood, scores: np.ndarray, held_out: Entries, metric: str) -> Curve:
    """Fit a curve to the scores of some standardised entries. It is straight unless bending gains."""
    aim = find_metric(metric)
    counted = np.isfinite(scores) & likelihood.is_curved(held_out.columns)
    if aim.positive_only:
        counted &= likelihood.is_positive(held_out.values, held_out.columns)
    scores, (_, columns, targets) = scores[counted], take(held_out, counted)
    low, high = likelihood.score_range()
    if not len(scores) or not high > low:
        return STRAIGHT
    # No estimate is beyond the range, so a wild value must not drag the curve after it.
    targets = np.clip(targets.astype(np.float64), low, high)
    values, units = likelihood.values_of(targets, columns), likelihood.unit(columns)
    wants_median = aim.wants_median and not likelihood.binary

    def residuals(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what should be zero on average, and how fast it falls as each level rises."""
        if wants_median:
            weights = 1 / np.maximum(np.abs(targets - levels), 0.02)
            return weights * (targets - levels), weights
        estimates, above = (likelihood.values_of(own, columns) for own in (levels, levels + 1e-4))
        return (values - estimates) / units, 1e4 * (above - estimates) / units

    knots = _knots(scores, low, high)
    basis, bends = _hat_functions(scores, knots), np.diff(np.eye(len(knots)), 2, axis=0)
    heights = start = logit(np.clip((knots - low) / (high - low), min(0.02, 0.02 / (high - low)), 0.98))
    for _ in range(MOST_STEPS):
        shares = expit(basis @ heights)
        errors, slopes = residuals(low + (high - low) * shares)
        slopes = slopes * (high - low) * shares * (1 - shares)
        # The second term holds a knot that no entry reaches, or whose entries are all at an end of the range.
        penalty = (slopes.mean() + 1e-12) * (STIFFNESS * bends.T @ bends + 0.1 * np.eye(len(knots)))
        step = np.linalg.solve(
            (basis.T * slopes) @ basis + penalty, errors @ basis - penalty @ (heights - start)
        )
        heights = heights + np.clip(step, -1, 1)
        if np.abs(step).max() < SETTLED:
            break
    curve = _tabulated(knots, heights, low, high)

    def losses(own: Curve) -> np.ndarray:
        estimates = replace(likelihood, curve=own).estimates(scores, columns)
        if aim.positive_only:
            return np.abs(np.log(estimates / values))
        return np.abs((estimates - values) / units) ** (1 if wants_median else 2)

    if likelihood.binary:
        return curve
    straight = losses(STRAIGHT)
    gains = straight - losses(curve) - WORTHWHILE * straight.mean()
    # A straight curve is biased under a transform, and gives equal estimates wherever it is clipped.
    is_suspect = likelihood.transform or np.mean((scores < low) | (scores > high)) > OFTEN_CLIPPED
    return curve if (gains.mean() > 0 if is_suspect else is_clear(gains)) else STRAIGHT


def _knots(scores: np.ndarray, low: float, high: float) -> np.ndarray:
    """Place knots halfway between equal counts and equal widths, so that a long tail gets some too."""
    count = int(np.clip(round(len(scores) ** (1 / 3) / 2), 2, MOST_KNOTS))
    even = np.quantile(scores, np.linspace(0.002, 0.998, count))
    first, last = even[0], max(even[-1], even[0] + 0.01 * (high - low))
    return (even + np.linspace(first, last, count)) / 2


def _hat_functions(scores: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return each knot's weight in linear interpolation, with a line for each score."""
    left = np.clip(np.searchsorted(knots, scores) - 1, 0, len(knots) - 2)
    share = np.clip((scores - knots[left]) / np.diff(knots)[left], -1, 2)
    basis, lines = np.zeros((len(scores), len(knots))), np.arange(len(scores))
    basis[lines, left], basis[lines, left + 1] = 1 - share, share
    return basis


def _tabulated(knots: np.ndarray, heights: np.ndarray, low: float, high: float) -> Curve:
    """Make the spline rise, extend it at both ends, and write the curve as straight pieces."""
    least_rise = 0.05 * (knots - knots[0]) / (knots[-1] - knots[0])
    rest = heights - least_rise
    heights = least_rise + (np.maximum.accumulate(rest) + np.minimum.accumulate(rest[::-1])[::-1]) / 2
    runs = np.minimum(TAIL * np.diff(knots) / np.diff(heights), FAR / 2)
    knots = np.concatenate([[knots[0] - FAR, knots[0] - runs[0]], knots, knots[-1] + [runs[-1], FAR]])
    heights = np.concatenate([heights[0] - TAIL - [1, 0], heights, heights[-1] + TAIL + [0, 1]])
    fine = np.union1d(heights, np.arange(heights[1], heights[-2], PIECE)[1:])
    scores = np.interp(fine, heights, knots)
    return Curve(scores, low + (high - low) * expit(fine) - scores)
