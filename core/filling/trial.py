"""Trying the candidates on hidden cells, and fitting those that help to the whole table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np

from core.filling.blending import blend
from core.filling.candidates import MOST_FOLDS, Candidates
from core.filling.cases import Cases, owners_of
from core.filling.estimates import deviations_of
from core.filling.mixture import expect
from core.likelihood import LEVELS
from core.table import Mixtures, TableField, spans_of

# The most cells in the lines of all cases.
CASE_CELLS = 1_000_000
# With fewer cases, a field's errors are taken to be normal.
FEWEST_TO_CALIBRATE = 30
NORMAL = [NormalDist().inv_cdf(0.5 + min(level, 1 - 1e-6) / 2) for level in LEVELS]


@dataclass(frozen=True, eq=False)
class Lines:
    """The first lines of a table. `held_out` flags each line's fields that its factors did not learn from."""

    fields: Sequence[TableField]
    values: np.ndarray
    held_out: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return np.nanmean(self.values, axis=0)

    @property
    def spreads(self) -> np.ndarray:
        """All levels have the same, or a rare one would count for as much as a common one."""
        spreads = np.nanstd(self.values, axis=0)
        is_level = np.array([bool(field.levels) for field in self.fields])[owners_of(self.fields)]
        return np.where(is_level, 0.5, np.where(spreads > 0, spreads, 1.0))

    def cases(self, hidden: np.ndarray, folds: int = 1) -> Cases:
        most = min(2000 * len(self.fields), CASE_CELLS // self.values.shape[1])
        return Cases.among(self.fields, self.values, hidden, most // folds)


@dataclass(frozen=True, eq=False)
class Trial:
    mixtures: Mixtures
    # The first `shared` of them are held out from the factors too.
    cases: Cases
    shared: int
    estimates: np.ndarray


def try_mixtures(lines: Lines, each: Callable, report: Callable[[float], None]) -> Trial | None:
    """None if the table is too wide and too sparse. `report` takes the share that is done."""
    centres, spreads = lines.centres, lines.spreads
    scaled, owners = (lines.values - centres) / spreads, owners_of(lines.fields)
    candidates = Candidates.of(scaled)
    if not candidates.families:
        return None
    masks, folds, moments = _masks(lines, candidates.folds), [], []
    for number, hidden in enumerate(masks):
        report(number / (len(masks) + 1))
        fitted = candidates.fit(np.where(hidden[:, owners], np.nan, scaled), candidates.families, each)
        folds.append(lines.cases(hidden, len(masks)))
        questions = (folds[-1].questions - centres) / spreads
        moments.append([np.mean(each(partial(expect, lines=questions), own), axis=0) for own in fitted])
    cases = Cases.joined(folds)
    means, squares = np.concatenate(moments, axis=2).swapaxes(0, 1)
    estimates, odd = centres + spreads * means, np.arange(len(cases.asked)) % 2 == 1
    # Each half of the cases is judged with the other half's weights, so the report does not flatter.
    crossed = np.where(odd[:, None], *(blend(cases, estimates, half)[:, None] for half in (~odd, odd)))
    means, squares = (crossed * means).sum(axis=0), (crossed * squares).sum(axis=0)
    misses = np.abs((cases.truth - centres) / spreads - means) / deviations_of(means, squares)
    quantiles = [
        np.quantile(misses[own, span], LEVELS) if len(own) >= FEWEST_TO_CALIBRATE else NORMAL
        for own, span in cases.places
    ]
    weights = blend(cases, estimates, np.ones(len(odd), bool))
    report(len(masks) / (len(masks) + 1))
    mixtures = Mixtures(centres, spreads, *_fit_kept(candidates, scaled, weights, each), np.array(quantiles))
    shared = len(folds[0].asked) if lines.held_out.any() else 0
    return Trial(mixtures, cases, shared, centres + spreads * means)


def _masks(lines: Lines, count: int) -> list[np.ndarray]:
    """The fields that each fold hides. The first has those that the factors can be judged on too."""
    known = ~np.isnan(lines.values[:, [span.start for span in spans_of(lines.fields)]])
    folds = np.random.default_rng(0).integers(int(lines.held_out.any()), MOST_FOLDS, known.shape)
    return [known & (np.where(lines.held_out, 0, folds) == number) for number in range(count)]


def _fit_kept(
    candidates: Candidates, scaled: np.ndarray, weights: np.ndarray, each: Callable
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As `Mixtures` has them, from `owners` to `weights`."""
    kept = np.flatnonzero(weights.any(axis=1))
    fitted = candidates.fit(scaled, [candidates.families[k] for k in kept], each)
    mixtures, sizes = [own for family in fitted for own in family], np.array(list(map(len, fitted)))
    owners = np.repeat(np.arange(len(mixtures), dtype=np.int32), [len(own.shares) for own in mixtures])
    shares, means, precisions = map(np.concatenate, zip(*mixtures, strict=True))
    return owners, shares, means, precisions, np.repeat(weights[kept] / sizes[:, None], sizes, axis=0)
