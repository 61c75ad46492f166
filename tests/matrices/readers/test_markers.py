"""Markers, zeros that may mean unrated, and lines and fields that only sum up the others."""

import numpy as np
import pytest

from tests.matrices.readers.files import entries, read, refused
from tests.matrices.readers.grids import AGES, answers, as_grid, as_triples, beside

INCOMES = np.arange(40) * 1500 + 20_000


def without(grid, *markers):
    return np.where(np.isin(grid, markers), np.nan, grid)


def cells_of(grid):
    return {(f"p{i}", f"q{j}", float(f"{v:.10g}")) for (i, j), v in np.ndenumerate(grid) if not np.isnan(v)}


MARKED = {
    "two at the top": (answers(98, 99), [98, 99]),
    "three far apart": (answers(77, 88, 99), [77, 88, 99]),
    "one at each end": (answers(-99, 99, top=40), [-99, 99]),
    "negative ones": (answers(-1, -2, -9), [-9, -2, -1]),
    "just above a scale": (answers(8, 9), [8, 9]),
    "a long one": (answers(9999999), [9999999]),
    "a sensor's": (answers(-200, top=900), [-200]),
    "hidden by an age": (beside(answers(99), AGES), [99]),
    "hidden by an income": (beside(answers(98, 99), INCOMES), [98, 99]),
    "one for each kind of field": (beside(answers(99), np.where(AGES < 25, 999, AGES)), [99, 999]),
}


@pytest.mark.parametrize("spell", [as_grid, as_triples])
@pytest.mark.parametrize("case", MARKED)
def test_a_marker_is_unknown_unless_told_otherwise(case, spell):
    grid, markers = MARKED[case]
    reading = read(spell(grid))
    assert set(entries(reading)) == cells_of(without(grid, *markers))
    assert reading.read_as["missing"] == list(map(str, markers))
    assert set(entries(read(spell(grid), missing=["none"]))) == cells_of(grid)


UNMARKED = {
    "right or wrong": (answers(top=3) == 1) * 1.0,
    "scores up to 99": 100 - answers(top=70),
    "ratings up to 9": answers(top=9),
    "a scale from -2": beside(answers(top=9) - 3, AGES),
    "dislike, like and love": np.choose(answers(top=3).astype(int), [0, -1, 1, 2]) * 1.0,
    "one age of 99": beside(answers(), np.where(AGES == 20, 99, AGES)),
    "prices": np.choose(answers(top=4).astype(int), [0, 4.99, 9.99, 19.99, 99.99]),
    "counts": np.random.default_rng(0).poisson(0.7, (40, 8)) * 1.0,
}


@pytest.mark.parametrize("spell", [as_grid, as_triples])
@pytest.mark.parametrize("case", UNMARKED)
def test_ordinary_values_all_stay(case, spell):
    assert set(entries(read(spell(UNMARKED[case])))) == cells_of(UNMARKED[case])


@pytest.mark.parametrize("options", [{}, {"layout": "table", "id_field": "name"}])
def test_a_marker_is_a_value_in_the_fields_where_it_is_ordinary(options):
    weights = np.where(np.arange(40) % 8, AGES + 40, 99)
    text = as_grid(beside(answers(99, shape=(40, 2)), weights))
    right = cells_of(beside(without(answers(99, shape=(40, 2)), 99), weights))
    reading = read(text, **options)
    assert set(entries(reading)) == right and reading.read_as["marker_fields"] == {"99": ["q0", "q1"]}
    assert set(entries(read(text, missing=["99"], missing_fields=["Q0", "q1"], **options))) == right
    assert len(read(text, missing=["99"], **options).values) == len(right) - (weights == 99).sum()
    assert refused(text, missing=["99"], missing_fields=["q7"], **options).code == "unknown_field"


@pytest.mark.parametrize("spell", [as_grid, as_triples])
def test_many_zeros_among_ratings_are_refused_naming_both_options(spell):
    grid = answers(top=10) * (np.random.default_rng(1).random((40, 8)) < 0.4)
    assert all(f"`missing={own}`" in refused(spell(grid)).detail for own in ("0", "none"))
    assert set(entries(read(spell(grid), missing=["0"]))) == cells_of(without(grid, 0))
    assert set(entries(read(spell(grid), missing=["none"]))) == cells_of(grid)


@pytest.mark.parametrize("marker", [99, np.nan])
def test_a_field_that_counts_or_adds_up_its_line_is_left_out(marker):
    ratings = answers(marker, shape=(30, 20))
    right = cells_of(without(ratings, 99))
    for summary in (ratings < 9).sum(axis=1), np.nansum(without(ratings, 99), axis=1):
        reading = read(text := as_grid(beside(ratings, summary)))
        assert set(entries(reading)) == right and reading.read_as["left_out"] == ["q20"]
        assert len(read(text, totals="keep").column_ids) == 21


@pytest.mark.parametrize("label", ["Total", "Yhteensä", ""])
def test_totals_and_subtotals_are_told_by_their_sums(label):
    grid = answers(np.nan, top=90, shape=(12, 4))
    sums = [np.nansum(part, axis=0) for part in (grid[:5], grid[5:], grid)]
    labels = [*(f"p{k}" for k in range(5)), label, *(f"p{k}" for k in range(5, 12)), label, label]
    reading = read(as_grid(np.vstack([grid[:5], sums[0], grid[5:], *sums[1:]]), labels))
    assert set(entries(reading)) == cells_of(grid) and reading.read_as["skipped_lines"] == {"total": 3}


@pytest.mark.parametrize("options", [{}, {"layout": "table", "id_field": "name"}])
def test_a_line_named_average_is_skipped_only_if_it_is_one(options):
    grid, labels = answers(top=90, shape=(9, 4)), [*(f"p{k}" for k in range(9)), "Average"]
    assert len(read(as_grid(np.vstack([grid, grid.mean(axis=0).round(1)]), labels), **options).row_ids) == 9
    assert len(read(as_grid(np.vstack([grid, [3, 88, 5, 2]]), labels), **options).row_ids) == 10


def test_lines_may_leave_off_their_last_empty_cells():
    grid = answers(np.nan, shape=(30, 4)) + 0.5
    grid[:, 0] = 1.5
    text = "".join(line.rstrip(",") + "\n" for line in as_grid(grid).splitlines())
    assert set(entries(read(text))) == cells_of(grid)
