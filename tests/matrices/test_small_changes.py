"""A change is worked out from the blocks that it touches, and must come to what a fresh look would."""

import weakref

import numpy as np
import pytest

from app.matrices.revisions import publisher, statistics, stored, summary
from app.matrices.revisions.appending import append_file
from app.matrices.revisions.changes import append_entries, remove
from app.matrices.revisions.publisher import Publisher
from app.matrices.revisions.summary import summarize
from app.settings import Settings
from core.entries import NO_TIME
from core.ids import SHARD_SHIFT, hash_id
from tests.core.test_times import timed_entries
from tests.matrices.test_revisions import opened
from tests.matrices.test_value_warnings import ratings
from tests.support.api import upload
from tests.support.processes import wait_until

# Few blocks make a quick test.
IDS = [str(k) for k in range(200) if hash_id(str(k)) >> SHARD_SHIFT in (0, 15)][:12]
VALUES = {
    "ratings": lambda draw, size: draw.integers(1, 11, size) / 2,
    "far from zero": lambda draw, size: draw.normal(1e5, 3, size),
    "levels that come and go": lambda draw, size: draw.integers(0, 41 if size > 20 else 99, size),
    "far values": lambda draw, size: draw.random(size) * np.where(draw.random(size) < 0.02, 1e30, 1),
}


@pytest.fixture
def append(sqlite_server, name):
    own = Publisher(sqlite_server.database, Settings())
    return lambda *entries: append_file(own, name, lambda old: append_entries(old, *entries))


@pytest.fixture
def remove_pairs(sqlite_server, name):
    return lambda *pairs: remove(sqlite_server.database, Settings(), name, ([], []), pairs)


@pytest.mark.parametrize("data", VALUES)
def test_a_running_summary_is_the_fresh_one(
    sqlite_server, sqlite_client, name, append, remove_pairs, monkeypatch, data
):
    monkeypatch.setattr(statistics, "MOST_LEVELS", 23)
    monkeypatch.setattr(summary, "MOST_TIMES", 2)
    draw = np.random.default_rng(3)
    upload(sqlite_client, name, [[IDS[0], IDS[0], 3]])
    expected = {(IDS[0], IDS[0]): (3, NO_TIME)}
    observed = {}
    for step in range(24):
        size = 300 if step % 11 == 0 else int(draw.integers(1, 16))
        rows, columns = draw.choice(IDS, (2, size)).tolist()
        if step % 4 == 3:
            revision = remove_pairs(rows, columns)
            for pair in zip(rows, columns, strict=True):
                expected.pop(pair, None)
                observed.pop(pair, None)
        else:
            values = VALUES[data](draw, size).astype(np.float32).tolist()
            times, rule = draw.integers(-50, 500, size).tolist(), "latest" if step % 3 else "last"
            revision = append(rows, columns, values, times, rule)
            for row, column, value, time in zip(rows, columns, values, times, strict=True):
                observed.setdefault((row, column), []).append(time)
                if rule == "last" or time >= expected.get((row, column), (0, NO_TIME))[1]:
                    expected[row, column] = (value, time)
        matrix = opened(sqlite_server, name)
        fresh = summarize(matrix.layers, matrix.value_range)
        assert revision.summary["values"] == pytest.approx(fresh.fields["values"], rel=2e-7)
        for field in ("fingerprint", "distribution", "times"):
            assert revision.summary[field] == fresh.fields[field], (step, field)
        counts = len(matrix.rows), len(matrix.columns), len(expected)
        assert (revision.rows, revision.columns, revision.entries) == counts
    assert timed_entries(matrix) == expected
    values, times = np.array(list(expected.values()))[:, 0], np.concatenate(list(observed.values()))
    figures = {"min": values.min(), "max": values.max(), "mean": values.mean(), "std": values.std()}
    assert revision.summary["values"] == pytest.approx(figures, rel=2e-7)
    assert matrix.time_range == (times.min(), times.max())


def test_small_changes_read_only_their_own_block(
    sqlite_server, sqlite_client, name, append, remove_pairs, monkeypatch
):
    def decode_block(*arguments):
        decoded.append(1)
        return real(*arguments)

    upload(sqlite_client, name, ratings(10_000))
    decoded, real = [], stored.decode_block
    monkeypatch.setattr(stored, "decode_block", decode_block)
    append(["r1"], ["c1"], [5])
    remove_pairs(["r2"], ["c2"])
    assert len(decoded) == 2


def test_ids_are_held_only_while_changes_follow_one_another(
    sqlite_server, sqlite_client, name, append, monkeypatch
):
    def first_segment(revision):
        return publisher.open_for_change(sqlite_server.database, revision.id).segments[0]

    upload(sqlite_client, name)
    held = weakref.ref(first_segment(append(["r1"], ["c1"], [1])))
    revision = append(["r1"], ["c1"], [2])
    monkeypatch.setattr(publisher, "CACHE_SECONDS", 0.01)
    assert held() is first_segment(revision)
    wait_until(lambda: held() is None)
