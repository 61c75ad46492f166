"""Fitting a transformed scale. Only training entries are read, a sample or a stripe at a time."""

from dataclasses import replace

import numpy as np

from core.executor.protocol import Executor
from core.ids import STRIPES, Ids
from core.model import Model
from core.objectives.scale import ColumnMoments, Scale, fit_scale
from core.objectives.transform import Transform, compress, fit_powers, fit_shifts
from core.recipe import TransformChoice

# Training entries that choose shifts and powers.
SAMPLE = 1_000_000


def transformed_scale(
    executor: Executor,
    plain: Scale,
    moments: ColumnMoments,
    choice: TransformChoice,
    columns: Ids,
    like: Model | None,
) -> Scale:
    """The executor's entries must not be standardised yet. Columns that `like` has keep their transform."""
    power, shift = _shape(executor, plain, moments, choice)
    if like and (old := like.scale.transform):
        places = (
            np.append(like.columns.ids.find_hashes(columns.hashes), -1) if plain.per_column else np.array([0])
        )
        power, shift = np.where(places >= 0, (old.power[places], old.shift[places]), (power, shift))
    size = len(columns)
    origins = compress(moments.origins, power[:size], shift[:size])
    sums, squares, least = np.zeros(size), np.zeros(size), np.full(size, np.inf)
    for stripe in range(STRIPES):
        _, own, values = executor.stripe("training", stripe)
        k = own if plain.per_column else 0
        images = compress(values, power[k], shift[k]) - origins[own]
        sums += np.bincount(own, images, size)
        squares += np.bincount(own, images**2, size)
        np.minimum.at(least, own[values > 0], values[values > 0].astype(np.float64))
    fitted = fit_scale(
        moments._replace(origins=origins, sums=sums, squares=squares), moments, plain.per_column
    )
    mean, spread = fitted.mean, fitted.spread
    if plain.per_column:
        # The columns' images share no unit, so a column with no entries stays in the values' own.
        empty = np.append(moments.counts == 0, True)
        power, shift = np.where(empty, 1, (power, shift))
        mean, spread = np.where(empty, (plain.mean, plain.spread), (mean, spread))
    transform = Transform(power, shift, plain.spread, _floors(least, plain, moments.range(False)[0].item()))
    return replace(plain, mean=mean, spread=spread, transform=transform)


def as_transformed(executor: Executor, plain: Scale, size: int, lowest: float) -> Scale:
    """A scale that entries are already on, as one with power 1, which can measure the relative error."""
    least = np.full(size, np.inf)
    for stripe in range(STRIPES):
        _, columns, targets = executor.stripe("training", stripe)
        values = plain.values_of(targets, columns)
        positive = plain.is_positive(targets, columns) & (values > 0)
        np.minimum.at(least, columns[positive], values[positive])
    ones = np.ones_like(plain.mean)
    return replace(plain, transform=Transform(ones, ones, plain.spread, _floors(least, plain, lowest)))


def _shape(
    executor: Executor, plain: Scale, moments: ColumnMoments, choice: TransformChoice
) -> tuple[np.ndarray, np.ndarray]:
    _, columns, values = executor.sample("training", -(-int(moments.counts.sum()) // SAMPLE))
    groups, size = columns * plain.per_column, len(plain.mean)
    shift = np.nan_to_num(fit_shifts(values, groups, size), nan=1.0)
    if choice == "auto":
        return fit_powers(values, groups, shift), shift
    return np.full(size, 0.0 if choice == "log" else float(choice)), shift


def _floors(least: np.ndarray, plain: Scale, lowest: float) -> np.ndarray:
    """`Transform.least`, from each column's least positive value and the lowest of all."""
    if lowest < 0 or np.isinf(least.min()):
        return np.zeros_like(plain.mean)
    own = np.where(np.isinf(least), least.min(), least) if plain.per_column else least[:0]
    return np.append(own, least.min())
