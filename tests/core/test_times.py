import numpy as np
import pytest

from core.changes import Changes
from core.entries import NO_TIME, concatenate, time_range
from core.errors import EngineError
from core.ids import SHARDS
from core.matrix import Matrix


def timed_entries(source):
    """Each pair's value and time."""
    rows, columns, found = source.rows.texts(), source.columns.texts(), {}
    for i, j in np.ndindex(SHARDS, SHARDS):
        if isinstance(source, Matrix):
            block = Changes.of(source.block(i, j), source.times and source.times[i * SHARDS + j])
        else:
            block = source.layers.timed_block(i, j)
        for row, column, value, time in zip(*(each.tolist() for each in block[:4]), strict=True):
            found[rows[row], columns[column]] = (value, time)
    return found


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("first", (1, 20)), ("last", (6, NO_TIME)), ("latest", (3, 30)), ("sum", (12, 30)), ("mean", (3, 30))],
)
def test_a_repeated_pair_keeps_the_time_that_its_rule_gives(rule, expected):
    matrix = Matrix.from_triples("aaaab", "xxxxx", [1, 2, 3, 6, 5], rule, [20, 30, 30, NO_TIME, -4])
    assert timed_entries(matrix) == {("a", "x"): expected, ("b", "x"): (5, -4)}
    assert time_range(matrix) == (-4, 30) and matrix.observation_count == 5
    observed = concatenate([matrix.observations(i, j) for i, j in np.ndindex(SHARDS, SHARDS)])
    assert observed.values[observed.rows == matrix.rows.find("a")].tolist() == [6, 1, 2, 3]


def test_times_follow_their_entries_into_blocks(monkeypatch):
    monkeypatch.setattr("core.matrix._LEAST_THREADED", 0)
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(60, size=(2, 3000))
    values, times, texts = (
        rng.integers(9, size=3000),
        rng.integers(2**41, size=3000),
        list(map(str, range(60))),
    )
    matrix = Matrix.from_codes(texts, texts, rows, columns, values, threads=2, times=times)
    given = zip(rows, columns, values, times, strict=True)
    assert timed_entries(matrix) == {(str(r), str(c)): (value, time) for r, c, value, time in given}


@pytest.mark.parametrize("times", [None, [NO_TIME, NO_TIME]])
def test_without_times_the_latest_is_the_last(times):
    matrix = Matrix.from_triples("aa", "xx", [1, 2], "latest", times)
    assert time_range(matrix) is None and matrix.times is None
    assert timed_entries(matrix) == {("a", "x"): (2, NO_TIME)}


@pytest.mark.parametrize("times", [[1], [1.5, 2.0]])
def test_bad_times_are_refused(times):
    with pytest.raises(EngineError, match="whole number of milliseconds"):
        Matrix.from_triples("ab", "xx", [1, 2], times=times)
