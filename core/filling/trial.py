"""Trying mixtures and forests on a table's hidden cells, and fitting those that help to all of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.optimize import nnls

from core.filling.estimates import by_forests, by_mixtures, deviations_of
from core.filling.forests import affordable_lines, grow_forests
from core.filling.mixture import MOST_FOLDS, Candidates, Mixture, expect
from core.likelihood import LEVELS
from core.table import Forests, Mixtures, TableField, spans_of

# With fewer cases, a field has no figures.
FEWEST = 5


@dataclass(frozen=True, eq=False)
class HiddenCells:
    """Known cells that are hidden, to see how well they are filled.

    Case k asks for the field `asked[k]` of the line `truth[k]`, given the line's other fields.
    """

    fields: Sequence[TableField]
    truth: np.ndarray
    asked: np.ndarray

    @staticmethod
    def among(
        fields: Sequence[TableField], lines: np.ndarray, hidden: np.ndarray, most: int
    ) -> "HiddenCells":
        """`hidden` has a flag for each line and field."""
        rows, asked = np.nonzero(hidden)
        chosen = np.random.default_rng(0).permutation(len(rows))[:most]
        return HiddenCells(fields, lines[rows[chosen]], asked[chosen])

    @staticmethod
    def joined(parts: Sequence["HiddenCells"]) -> "HiddenCells":
        truth, asked = np.vstack([part.truth for part in parts]), np.hstack([part.asked for part in parts])
        return HiddenCells(parts[0].fields, truth, asked)

    def first(self, count: int) -> "HiddenCells":
        return HiddenCells(self.fields, self.truth[:count], self.asked[:count])

    @cached_property
    def wanted(self) -> np.ndarray:
        """A flag for each case and column."""
        return owners_of(self.fields) == self.asked[:, None]

    @property
    def questions(self) -> np.ndarray:
        return np.where(self.wanted, np.nan, self.truth)

    @cached_property
    def places(self) -> list[tuple[np.ndarray, slice]]:
        """For each field, its cases and its columns."""
        return [(np.flatnonzero(self.asked == k), span) for k, span in enumerate(spans_of(self.fields))]

    def losses(self, estimates: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        return np.square(np.where(self.wanted, estimates - self.truth, 0) / spreads).sum(axis=1)

    def figures(self, fills: np.ndarray, plain: np.ndarray) -> list[dict[str, Any]]:
        """Return each field's errors, and those of always filling in the one line `plain`."""
        found = []
        for k, (field, (own, span)) in enumerate(zip(self.fields, self.places, strict=True)):
            truth = self.truth[own, span]
            error, mae = _errors(field, truth, fills[own, k])
            baseline, baseline_mae = _errors(field, truth, plain[k])
            about = {"name": field.name, "kind": field.kind, "cells": len(own)}
            found.append(
                about | {"error": error, "baseline": baseline, "mae": mae, "baseline_mae": baseline_mae}
            )
        return found


def owners_of(fields: Sequence[TableField]) -> np.ndarray:
    """Each column's field."""
    return np.repeat(np.arange(len(fields)), [len(field.levels) or 1 for field in fields])


def _errors(field: TableField, truth: np.ndarray, fills: np.ndarray) -> tuple[float | None, float | None]:
    """The RMSE and the MAE; for a category, the share that is wrong."""
    if len(truth) < FEWEST:
        return None, None
    if field.levels:
        return float(np.mean(truth.argmax(axis=1) != fills)), None
    errors = fills - truth[:, 0]
    return float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).mean())


# A field's own cases are joined by so many like the whole table's, and so many that favour no family.
TABLE_CASES, EVEN_CASES = 30, 0.5
# Families that lower the squared error by less than these shares are not worth their time.
LEAST_GAIN, LEAST_FIELD_GAIN = 0.002, 0.03


def blend(cases: HiddenCells, estimates: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Weigh families of estimates by their errors on the `counted` cases (Breiman's stacking).

    The result has a line for each family, with its weight in each column.
    """
    families = len(estimates)
    products, sizes = np.zeros((len(cases.fields), families, families)), np.zeros(len(cases.fields))
    for k, (own, span) in enumerate(cases.places):
        own = own[counted[own]]
        errors = (estimates[:, own, span] - cases.truth[own, span]).reshape(families, -1)
        # Scaled so that a case costs the best family 1, whatever the field's unit.
        if (least := np.square(errors).sum(axis=1).min()) > 0:
            products[k], sizes[k] = len(own) * (errors @ errors.T) / least, len(own)
    if sizes.any():
        typical = np.median(products[sizes > 0] / sizes[sizes > 0, None, None], axis=0)
        products += TABLE_CASES * _positive(typical)
    products += EVEN_CASES * np.eye(families)
    # The costliest come last, and go first.
    used = np.ones(families, bool)
    weights, losses = _best_mixes(products, used)
    for family in reversed(range(families)):
        used[family] = False
        if used.any() and _is_level((without := _best_mixes(products, used))[1] / losses):
            weights = without[0]
        else:
            used[family] = True
    return weights[:, owners_of(cases.fields)]


def _is_level(ratios: np.ndarray) -> bool:
    return bool(ratios.mean() < 1 + LEAST_GAIN and ratios.max() < 1 + LEAST_FIELD_GAIN)


def _best_mixes(products: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each field's weights for the `used` families, and its squared error with them."""
    weights = np.zeros((len(used), len(products)))
    weights[used] = np.array([_best_mix(own[used][:, used]) for own in products]).T
    return weights, np.einsum("if,fij,jf->f", weights, products, weights)


def _positive(products: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(products)
    return vectors * np.maximum(values, 0) @ vectors.T


def _best_mix(products: np.ndarray) -> np.ndarray:
    """The w ≥ 0 that sums to 1 and has the least wᵀ·products·w."""
    root = np.linalg.cholesky(products + 1e-12 * products.max() * np.eye(len(products)))
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()


# The most cells in the lines of all cases.
CASE_CELLS = 1_000_000
# Trees with less weight than this are not worth their size.
LEAST_SHARE = 0.1
# With fewer cases, a field's errors are taken to be normal.
FEWEST_TO_CALIBRATE = 30
NORMAL = [NormalDist().inv_cdf(0.5 + min(level, 1 - 1e-6) / 2) for level in LEVELS]


@dataclass(frozen=True, eq=False)
class TableSample:
    """The first lines of a table. `held_out` marks the fields that its factors did not learn from."""

    fields: Sequence[TableField]
    values: np.ndarray
    held_out: np.ndarray

    @cached_property
    def centres(self) -> np.ndarray:
        return np.nanmean(self.values, axis=0)

    @cached_property
    def spreads(self) -> np.ndarray:
        """Each column's spread. Levels all get the same, or a rare one would count as a common one does."""
        spreads = np.nanstd(self.values, axis=0)
        is_level = np.array([bool(field.levels) for field in self.fields])[owners_of(self.fields)]
        return np.where(is_level, 0.5, np.where(spreads > 0, spreads, 1.0))

    def cases(self, hidden: np.ndarray, folds: int = 1) -> HiddenCells:
        most = min(2000 * len(self.fields), CASE_CELLS // self.values.shape[1])
        return HiddenCells.among(self.fields, self.values, hidden, most // folds)


@dataclass(frozen=True, eq=False)
class MixtureTrial:
    """The chosen mixtures and forests, and their estimates of the hidden cells."""

    mixtures: Mixtures
    forests: Forests | None
    # The first `shared` of them are held out from the factors too.
    cases: HiddenCells
    shared: int
    estimates: np.ndarray


@dataclass(frozen=True, eq=False)
class _Fold:
    """A flag for each line and field that is hidden, the cases among those, and each family without them."""

    hidden: np.ndarray
    cases: HiddenCells
    fitted: list[list[Mixture]]

    def by_trees(self, lines: np.ndarray, mixtures: Mixtures, each: Callable) -> np.ndarray:
        """Estimate the cases by forests alone. They grow on the table's first `lines`."""
        fields, questions = self.cases.fields, self.cases.questions
        shown = np.where(self.hidden[: len(lines), owners_of(fields)], np.nan, lines)
        forests = grow_forests(fields, mixtures, shown, np.ones(len(fields)), each)
        return by_forests(forests, mixtures, fields, questions, by_mixtures(mixtures, questions)[0])


def try_mixtures(lines: TableSample, each: Callable, report: Callable[[float], None]) -> MixtureTrial | None:
    """Choose a table's mixtures, unless it is too wide and sparse. `report` takes the share that is done."""
    centres, spreads = lines.centres, lines.spreads
    scaled, owners = (lines.values - centres) / spreads, owners_of(lines.fields)
    candidates = Candidates.of(scaled)
    if not candidates.families:
        return None
    masks, folds, moments = _masks(lines, candidates.folds), list[_Fold](), []
    steps = iter(np.linspace(0, 1, 2 * len(masks) + 1, endpoint=False).tolist())
    for hidden in masks:
        report(next(steps))
        fitted = candidates.fit(np.where(hidden[:, owners], np.nan, scaled), candidates.families, each)
        folds.append(_Fold(hidden, lines.cases(hidden, len(masks)), fitted))
        questions = (folds[-1].cases.questions - centres) / spreads
        moments.append([np.mean(each(partial(expect, lines=questions), own), axis=0) for own in fitted])
    cases = HiddenCells.joined([fold.cases for fold in folds])
    means, squares = np.concatenate(moments, axis=2).swapaxes(0, 1)
    weights, crossed = _weights(cases, centres + spreads * means)
    means, squares = (crossed * means).sum(axis=0), (crossed * squares).sum(axis=0)
    estimates, deviations = centres + spreads * means, spreads * deviations_of(means, squares)
    report(next(steps))
    used = np.flatnonzero(weights.any(axis=1))
    fitted = candidates.fit(scaled, [candidates.families[k] for k in used], each)
    mixtures, forests = _joined(lines, fitted, weights[used]), None
    if count := affordable_lines(candidates, len(lines.fields), mixtures):
        by_trees = []
        for fold in folds:
            report(next(steps))
            own = _joined(lines, [fold.fitted[k] for k in used], weights[used])
            by_trees.append(fold.by_trees(lines.values[:count], own, each))
        both = np.array([estimates, np.vstack(by_trees)])
        weights, crossed = _weights(cases, both)
        shares = weights[1, [span.start for span in spans_of(lines.fields)]]
        shares[shares < LEAST_SHARE] = 0
        if forests := grow_forests(lines.fields, mixtures, lines.values[:count], shares, each):
            estimates = (crossed * both).sum(axis=0)
    misses = np.abs(cases.truth - estimates) / deviations
    quantiles = [
        np.quantile(misses[own, span], LEVELS) if len(own) >= FEWEST_TO_CALIBRATE else NORMAL
        for own, span in cases.places
    ]
    shared = len(folds[0].cases.asked) if lines.held_out.any() else 0
    return MixtureTrial(replace(mixtures, quantiles=np.array(quantiles)), forests, cases, shared, estimates)


def _weights(cases: HiddenCells, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `blend` on all cases, and for each case that on the other half, so the report does not flatter."""
    odd = np.arange(len(cases.asked)) % 2 == 1
    of_even, of_odd = (blend(cases, estimates, half)[:, None] for half in (~odd, odd))
    return blend(cases, estimates, np.ones(len(odd), bool)), np.where(odd[:, None], of_even, of_odd)


def _masks(lines: TableSample, count: int) -> list[np.ndarray]:
    """The fields that each fold hides. The first has those that the factors can be judged on too."""
    known = ~np.isnan(lines.values[:, [span.start for span in spans_of(lines.fields)]])
    folds = np.random.default_rng(0).integers(int(lines.held_out.any()), MOST_FOLDS, known.shape)
    return [known & (np.where(lines.held_out, 0, folds) == number) for number in range(count)]


def _joined(lines: TableSample, fitted: list[list[Mixture]], weights: np.ndarray) -> Mixtures:
    """Put these families together, with a line of `weights` for each. They are not calibrated yet."""
    mixtures, sizes = [own for family in fitted for own in family], np.array(list(map(len, fitted)))
    owners = np.repeat(np.arange(len(mixtures), dtype=np.int32), [len(own.shares) for own in mixtures])
    shares, means, precisions = map(np.concatenate, zip(*mixtures, strict=True))
    weights = np.repeat(weights / sizes[:, None], sizes, axis=0)
    return Mixtures(lines.centres, lines.spreads, owners, shares, means, precisions, weights, np.empty(0))
