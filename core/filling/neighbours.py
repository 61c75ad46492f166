"""What a table's order says of a blank: in a series, the lines before and after it are close to it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

# How many known cells on each side may be averaged. More of them smooth out more noise.
WIDTHS = (1, 2, 4, 8)
# Blanks are judged in classes, by the most lines that may lie between them and their farther neighbour.
REACHES = (1, 2, 4, 8, 16, 32)
FEWEST_CASES, MOST_CASES = 20, 300
# Neighbours are tried if their squared error is below this share of the field's variance, and are used if
# they leave less than this share of the model's.
MOST_OF_VARIANCE, MOST_OF_ERROR = 0.7, 0.9
# Neighbours that differ by so many usual steps lie on two sides of a break, as between two sorted groups.
BREAK_STEPS = 6


class Adjustment(NamedTuple):
    """The fills of `lines` move the share `weight` towards `targets`. Their errors shrink by `shrink`."""

    lines: np.ndarray
    targets: np.ndarray
    weight: float
    shrink: float


def adjustments(
    values: np.ndarray, orders: Sequence[np.ndarray], estimate: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Adjustment]:
    """Weigh interpolation against the model, by their errors on known cells of one field.

    `values` has NaN for a blank. Each of `orders` arranges the lines, such as by date. `estimate` gives the
    model's estimates for some lines, with this field hidden.
    """
    if np.isfinite(values).sum() < FEWEST_CASES or not np.isnan(values).any():
        return
    trials = [
        (series, width)
        for series in (_Series(values, order) for order in orders if np.isfinite(values[order]).any())
        for width in WIDTHS
    ]
    series, width = min(trials, key=lambda trial: trial[0].error(trial[1]))
    if not series.error(width) < MOST_OF_VARIANCE * series.known.var():
        return
    blanks = np.flatnonzero(np.isnan(values[series.order]))
    after = np.searchsorted(series.places, blanks)
    targets, distances = series.between(blanks, after - 1, after, width)
    modelled = estimate(series.order[series.places[series.cases]])
    for reach in REACHES:
        own = np.isfinite(targets) & (distances <= reach) & (distances > reach // 2)
        near = series.hidden(width, reach)
        if not own.any() or (usable := np.isfinite(near)).sum() < FEWEST_CASES:
            continue
        errors, moves = (series.known[series.cases] - modelled)[usable], (near - modelled)[usable]
        weight = float(np.clip(errors @ moves / max(moves @ moves, 1e-300), 0, 1))
        if (left := np.square(errors - weight * moves).sum()) < MOST_OF_ERROR * (errors @ errors):
            yield Adjustment(
                series.order[blanks[own]], targets[own], weight, float(np.sqrt(left / (errors @ errors)))
            )


class _Series:
    """A field's known cells, in one order of the lines."""

    def __init__(self, values: np.ndarray, order: np.ndarray) -> None:
        self.order, self.places = order, np.flatnonzero(np.isfinite(values[order]))
        self.known = values[order][self.places].astype(float)
        self.cases = np.arange(0, len(self.known), len(self.known) // MOST_CASES + 1)
        steps = np.diff(self.known) if len(self.known) > 1 else np.zeros(1)
        self._step, self._drift = np.quantile(np.abs(steps), 0.75), abs(np.median(steps))

    def error(self, width: int) -> float:
        """The mean squared error of interpolation, or infinity if it serves too few cells."""
        errors = np.square(self.hidden(width, 1) - self.known[self.cases])
        is_enough = 2 * np.isfinite(errors).sum() > max(len(errors), FEWEST_CASES)
        return float(np.nanmean(errors)) if is_enough else np.inf

    def hidden(self, width: int, reach: int) -> np.ndarray:
        """Interpolate some known cells from neighbours that are `reach` cells away."""
        return self.between(self.places[self.cases], self.cases - reach, self.cases + reach, width)[0]

    def between(
        self, places: np.ndarray, before: np.ndarray, after: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Average the lines through `width` pairs of known cells, outwards from `before` and `after`.

        Returns the estimates, with NaN where no pair serves, and the distances to the farther neighbour.
        """
        left, right = before - np.arange(width)[:, None], after + np.arange(width)[:, None]
        serves = (left >= 0) & (right < len(self.known))
        left, right = left.clip(0, len(self.known) - 1), right.clip(0, len(self.known) - 1)
        rise, run = (
            self.known[right] - self.known[left],
            np.maximum(self.places[right] - self.places[left], 1),
        )
        is_smooth = np.abs(rise) <= BREAK_STEPS * self._step * np.sqrt(run) + self._drift * run
        serves = np.logical_and.accumulate(serves & is_smooth)
        lines = self.known[left] + rise * (places - self.places[left]) / run
        estimates = np.where(
            serves[0], (lines * serves).sum(axis=0) / np.maximum(serves.sum(axis=0), 1), np.nan
        )
        return estimates, np.maximum(places - self.places[left[0]], self.places[right[0]] - places)
