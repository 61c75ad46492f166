"""Lines and fields that are no data: sums and counts, which their numbers tell in any language, and notes."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import shape
from app.matrices.readers.names import MEAN, TOTAL, names_total
from app.matrices.readers.numbers import flags

# Subtotals are looked for until so many lines pass without one.
_LONGEST_GROUP = 2000
_MOST_JUDGED = 200


def find_totals(values: np.ndarray, labels: pa.Array | None) -> np.ndarray:
    """Which lines of `values`, where NaN is blank, are totals, subtotals or averages of other lines."""
    values = np.where(np.isfinite(own := values[:, :_MOST_JUDGED].astype(float)), own, np.nan)
    is_named, is_mean = (
        np.zeros(len(values), bool) if labels is None else flags(pc.match_substring_regex(labels, words))
        for words in (TOTAL, MEAN)
    )
    found, start = np.zeros(len(values), bool), 0
    while len(group := values[start : start + _LONGEST_GROUP]) > 2:
        terms = np.nan_to_num(group)
        sums, counts = np.cumsum(terms, axis=0) - terms, np.cumsum(terms != 0, axis=0) - (terms != 0)
        named = is_named[start : start + len(group)]
        if not (hits := _are_sums(group, sums, counts, named) & (np.arange(len(group)) > 2 - named)).any():
            break
        found[start + hits.argmax()], start = True, start + int(hits.argmax()) + 1
    # A grand total stands first or last. One that is named may cover cells that are now blank, or be rounded.
    named = np.flatnonzero((is_named | is_mean) & ~found)[:_MOST_JUDGED]
    for line in dict.fromkeys([*named.tolist(), len(values) - 1, 0]) if len(values) > 2 else ():
        others = ~(found | is_named | is_mean) & (np.arange(len(values)) != line)
        terms, own = np.nan_to_num(values[others]), values[line : line + 1]
        if is_mean[line] and others.any():
            means = terms.sum(axis=0) / np.maximum(np.isfinite(values[others]).sum(axis=0), 1)
            near = np.abs(own - means) <= 0.02 * np.abs(means) + np.where(own % 1, 0.05, 0.5)
            found[line] = 2 * near.sum() > np.isfinite(own).sum()
        elif others.sum() > 2 - is_named[line]:
            exceeds = is_named[line] and 2 * (own > terms.max(axis=0)).sum() > np.isfinite(own).sum()
            sums, counts = terms.sum(axis=0, keepdims=True), np.count_nonzero(terms, axis=0, keepdims=True)
            found[line] |= exceeds or _are_sums(own, sums, counts, is_named[line : line + 1])[0]
    return found


def _are_sums(lines: np.ndarray, sums: np.ndarray, counts: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """`counts` are the numbers of terms in the `sums`. Small ones agree by chance, unless there are many."""
    agrees = np.abs(lines - sums) <= np.where(lines % 1, 5e-4, 1e-6) * np.abs(sums)
    telling = agrees & (counts > 1)
    is_evident = (telling.sum(axis=1) > 1) & ((telling * np.log10(np.abs(sums) + 1)).sum(axis=1) > 3.5)
    return (is_named | is_evident) & (2 * agrees.sum(axis=1) > np.isfinite(lines).sum(axis=1))


def is_note(labels: pa.Array, is_alone: np.ndarray) -> np.ndarray:
    """Which of the lines that have nothing but their label are notes or headings, and not blank records."""
    found = np.zeros(len(labels), bool)
    usual = [own for own in labels.filter(~is_alone)[:2000].to_pylist() if own] if is_alone.any() else []
    shapes, longest = set(map(shape, usual)), max(map(len, usual), default=0)
    signs = {sign for own in usual for sign in re.findall(r"^\W|:", own)}
    for line in np.flatnonzero(is_alone).tolist() if usual else ():
        if (text := labels[line].as_py()) and shape(text) not in shapes:
            is_marked = not signs.issuperset(re.findall(r"^\W|:", text)) or names_total(text)
            found[line] = (
                is_marked
                or len(text) > 1.5 * longest + 5
                or len(shapes) <= max(len(usual) / 10, len(usual) > 4)
            )
    return found


def find_summary_field(fields: np.ndarray) -> int | None:
    """A first or last field of a grid that adds up its line's other values or, as Jester's does, counts them."""
    fields = fields[:, :: fields.shape[1] // _MOST_JUDGED + 1].astype(float)
    for at in (0, len(fields) - 1) if len(fields) > 3 else ():
        known = np.isfinite(fields[at])
        own, others = fields[at, known], np.delete(fields, at, axis=0)[:, known]
        # A count may leave out a few fields, such as an age beside the ratings.
        for expected in (np.nansum(others, axis=0), *(np.isfinite(others).sum(axis=0) - k for k in range(4))):
            agrees = np.isclose(own, expected, rtol=1e-4) & (np.isfinite(others).sum(axis=0) > 1)
            if agrees.sum() >= max(0.9 * len(own), len(known) / 2, 4) and len(np.unique(own[agrees])) > 2:
                return at
    return None
