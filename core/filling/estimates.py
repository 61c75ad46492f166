"""From lines with blanks to fills that fit their fields. A line has a value or NaN for each column."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from core.filling.mixture import Mixture, expect
from core.filling.trees import walk
from core.likelihood import LEVELS
from core.model import Model
from core.queries.scorers import FactorScorer, Query
from core.table import Filler, Forests, Mixtures, TableField, columns_of, spans_of

MOST_VALUES = 20
# A number's trees learn what is left of it after this share of the mixtures' estimate. With none they would
# follow a slope in steps, and with all of it they would take on the mixtures' noise where the field is flat.
KEPT = 0.5


class Fills(NamedTuple):
    """The fills of some lines. Each array has a line for each of them, and a column for each field."""

    # A number, or the position of a category's level.
    values: np.ndarray
    # The bounds of a number. For a category, both are its level's probability.
    lower: np.ndarray
    upper: np.ndarray


def fill(model: Model, filler: Filler, lines: np.ndarray, level: float | None, rows: np.ndarray) -> Fills:
    """Fill in lines. Only the results for blanks have a meaning. `rows` are model positions, or −1."""
    columns = model.columns.ids.lookup(columns_of(filler.fields))
    lines = np.where(model.admits(lines, columns), lines, np.nan)
    if (mixtures := filler.mixtures) is None:
        means, lower, upper = by_factors(model, filler.fields, lines, level, rows)
    else:
        means, deviations = by_mixtures(mixtures, lines)
        means = by_forests(filler.forests, mixtures, filler.fields, lines, means)
        widths = [np.interp(level or 0, LEVELS, own) for own in mixtures.quantiles]
        deviations *= np.repeat(widths, [len(field.columns) for field in filler.fields])
        lower, upper = means - deviations, means + deviations
    values = fitted(filler, means)
    if level is None:
        return Fills(values, values, values)
    lower, upper = np.minimum(fitted(filler, lower), values), np.maximum(fitted(filler, upper), values)
    for k, span in enumerate(spans_of(filler.fields)):
        if filler.fields[k].levels:
            lower[:, k] = upper[:, k] = probabilities(means[:, span], filler.sharpness[k]).max(axis=1)
    return Fills(values, lower, upper)


def plain_filler(model: Model, given: Mapping[TableField, np.ndarray]) -> Filler:
    """Make a filler for a model of any matrix. The `given` values show each field's decimals."""
    known = [values[np.isfinite(values)] for values in given.values()]
    if not model.likelihood.per_column:
        known = [np.concatenate(known)]
    columns = model.columns.ids.lookup(columns_of(list(given)))
    ends = np.broadcast_to(np.column_stack(model.likelihood.at(columns)[2:]), (len(given), 2))
    # The ends count too, or a few whole numbers would make all fills whole.
    decimals = [decimals_of(np.append(own, ends[k])) if len(own) else -1 for k, own in enumerate(known)]
    decimals *= len(given) // len(decimals)
    ranges = [range_within(low, high, places) for (low, high), places in zip(ends, decimals, strict=True)]
    steps = [few_values(own) for own in known] * (len(given) // len(known))
    values = {
        field.name: sorted({*own, *ends[k]})
        for k, (field, own) in enumerate(zip(given, steps, strict=True))
        if own
    }
    return Filler(tuple(given), np.array(ranges), np.array(decimals), np.zeros(len(given)), None, {}, values)


def standardised(mixtures: Mixtures, lines: np.ndarray) -> np.ndarray:
    # A wild value says no more than a large one, and must not overflow.
    return np.clip((lines - mixtures.centres) / mixtures.spreads, -1e3, 1e3)


def by_mixtures(mixtures: Mixtures, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean and deviation."""
    scaled = standardised(mixtures, lines)
    means, squares = np.zeros(lines.shape), np.zeros(lines.shape)
    for number, weights in enumerate(mixtures.weights):
        found = expect(Mixture.among(mixtures, number), scaled)
        means += weights * found[0]
        squares += weights * found[1]
    return mixtures.centres + mixtures.spreads * means, mixtures.spreads * deviations_of(means, squares)


def by_forests(
    forests: Forests | None,
    mixtures: Mixtures,
    fields: Sequence[TableField],
    lines: np.ndarray,
    means: np.ndarray,
) -> np.ndarray:
    """Move the mixtures' `means` for the blanks of these lines towards the estimates of the trees."""
    if forests is None:
        return means
    spans, blanks, moved = spans_of(fields), np.isnan(lines), means.copy()
    filled, nodes = standardised(mixtures, means), (forests.columns, forests.children, forests.values)
    for k in np.unique(forests.owners).tolist():
        span, roots = spans[k], forests.roots[forests.owners == k]
        own = np.flatnonzero(blanks[:, span.start])
        found = walk(filled[own].astype(np.float32), blanks[own], roots, *nodes, len(fields[k].columns))
        if not fields[k].levels:
            found = mixtures.centres[span] + mixtures.spreads[span] * (found + KEPT * filled[own, span])
        moved[own, span] += forests.weights[k] * (found - means[own, span])
    return moved


def deviations_of(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(squares - means**2, 1e-12))


def by_factors(
    model: Model,
    fields: Sequence[TableField],
    lines: np.ndarray,
    level: float | None = None,
    rows: np.ndarray | None = None,
) -> np.ndarray:
    """Each blank's estimate, lower bound and upper bound. A line that the model lacks is folded in."""
    columns, found = model.columns.ids.lookup(columns_of(fields)), np.zeros((3, *lines.shape))
    for k, line in enumerate(lines):
        blanks, position = np.isnan(line), -1 if rows is None else int(rows[k])
        if position >= 0 and model.rows.counts[position] == np.count_nonzero(~blanks):
            query = Query("row", position)
        else:
            query = Query.from_entries("row", columns[~blanks], line[~blanks], position)
        scorer = FactorScorer(model, query)
        found[:, k, blanks] = scorer.estimates(columns[blanks])
        if level is not None:
            found[1:, k, blanks] = scorer.bounds(columns[blanks], level, True)
    return found


def fitted(filler: Filler, estimates: np.ndarray) -> np.ndarray:
    """For each field: its likeliest level, or a number within its range, with as many decimals as it has."""
    values = np.empty((len(estimates), len(filler.fields)))
    for k, span in enumerate(spans_of(filler.fields)):
        if filler.fields[k].levels:
            values[:, k] = estimates[:, span].argmax(axis=1)
        else:
            values[:, k] = fitted_numbers(filler, k, estimates[:, span.start])
    return values


def fitted_numbers(filler: Filler, k: int, estimates: np.ndarray) -> np.ndarray:
    """The nearest values that the field `k` could hold."""
    if len(few := np.array(filler.values.get(filler.fields[k].name, ()))):
        estimates = few[np.searchsorted((few[1:] + few[:-1]) / 2, estimates)]
    return _rounded(np.clip(estimates, *filler.ranges[k]), filler.decimals[k])


def few_values(known: np.ndarray) -> list[float]:
    """All of a field's values, if they recur so often that any other is unlikely."""
    values, counts = np.unique(known, return_counts=True)
    is_closed = len(values) <= min(MOST_VALUES, len(known) / 5) and 20 * (counts == 1).sum() < len(known)
    return values.tolist() if is_closed else []


def _rounded(values: np.ndarray, decimals: int) -> np.ndarray:
    # Adding zero turns -0.0 into 0.0.
    return np.round(values, decimals) + 0.0 if decimals >= 0 else values


def probabilities(estimates: np.ndarray, sharpness: float) -> np.ndarray:
    odds = np.exp(sharpness * (estimates - estimates.max(axis=1, keepdims=True)))
    return odds / odds.sum(axis=1, keepdims=True)


def decimals_of(values: np.ndarray) -> int:
    """The fewest places that spell all of these float32, or −1."""
    spells = (np.array_equal(np.float32(np.round(values, places)), np.float32(values)) for places in range(7))
    return next((places for places, exact in enumerate(spells) if exact), -1)


def range_within(low: float, high: float, decimals: int) -> np.ndarray:
    """A step inside these ends, which float32 may have moved outwards. Rounding undoes a needless one."""
    inner = np.array([low + abs(low) * 2**-22, high - abs(high) * 2**-22])
    return _rounded(inner if inner[0] <= inner[1] else np.array([low, high]), decimals)
