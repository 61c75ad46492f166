"""The sorting and splitting kernels against plain NumPy references."""

import numpy as np
import pytest

from core.data.hashing import GOLDEN, MASK, mix
from core.entries import Entries
from core.kernels import sorting, splitting
from core.kernels.arguments import AHEAD, SPAN, TRAINING
from core.likelihood import ColumnMoments, Likelihood

ROWS, COLUMNS, ENTRIES = 40, 30, 3000
SPANS = np.array([(0, 1000, 0, 0, 0, 0), (1000, ENTRIES, 0, 0, 0, 0)], SPAN)
ROW_KEYS, COLUMN_KEYS = (
    mix(np.arange(1, ROWS + 1, dtype="u8")),
    mix(np.arange(100, 100 + COLUMNS, dtype="u8")),
)


@pytest.fixture
def entries():
    random = np.random.default_rng(0)
    rows, columns = (random.integers(0, n, ENTRIES, "i4") for n in (ROWS, COLUMNS))
    return Entries(rows, columns, random.normal(3, 1, ENTRIES).astype("f4"))


def pair_hashes(entries):
    return mix(ROW_KEYS[entries.rows] + COLUMN_KEYS[entries.columns])


def test_codes_are_marked_and_one_out_of_range_is_reported():
    used = np.zeros(5, bool)
    assert sorting.mark_used(np.array([3, 0, 3], "i4"), used)
    assert used.tolist() == [True, False, False, True, False]
    assert not any(sorting.mark_used(np.array([code], "i4"), used) for code in (-1, 5))


def test_scattering_is_a_stable_sort_by_block(entries):
    positions = [np.random.default_rng(n).permutation(n).astype("i4") for n in (ROWS, COLUMNS)]
    shards = [(own % 16).astype("u1") for own in positions]
    blocks = 16 * shards[0][entries.rows].astype(int) + shards[1][entries.columns]
    counts, out = np.zeros((16, 16), "i8"), tuple(map(np.empty_like, entries))
    sorting.count_blocks(entries.rows, entries.columns, *shards, counts)
    np.testing.assert_array_equal(counts.ravel(), np.bincount(blocks, minlength=256))
    cursors = counts.cumsum().reshape(16, 16) - counts
    sorting.scatter_blocks(tuple(entries), *positions, *shards, cursors, out)
    reference = np.array([positions[0][entries.rows], positions[1][entries.columns], entries.values])
    np.testing.assert_array_equal(out, reference[:, np.argsort(blocks, kind="stable")])


def test_a_block_is_sorted_stably_and_its_repeats_are_counted(entries):
    reference = np.array(entries)[:, np.lexsort((entries.columns, entries.rows))]
    assert sorting.sort_block(*entries) == ENTRIES - np.unique(reference[:2], axis=1).shape[1]
    np.testing.assert_array_equal(entries, reference)


def test_each_id_gets_the_lowest_hash_of_its_pairs(entries):
    buffers = [np.column_stack([keys, np.full(len(keys), MASK, "u8")]) for keys in (ROW_KEYS, COLUMN_KEYS)]
    splitting.lowest_hashes(entries, SPANS, *buffers)
    for buffer, own in zip(buffers, entries[:2], strict=True):
        assert buffer[:, 1].tolist() == [pair_hashes(entries)[own == k].min() for k in range(len(buffer))]


def test_a_pair_s_part_follows_its_hash_unless_it_is_forced_to_train(entries):
    pairs, limits = pair_hashes(entries), np.array([MASK // 2, MASK // 4 * 3], "u8")
    forced, slots = np.unique(pairs[:50]), np.zeros(64, "u8")
    splitting.fill_table(forced, slots)
    reference = np.where(np.isin(pairs, forced), TRAINING, np.searchsorted(limits, pairs))
    np.testing.assert_array_equal(
        splitting.assign_parts(entries, ROW_KEYS, COLUMN_KEYS, limits, slots), reference
    )


def test_arranging_groups_by_part_and_shuffles_within_windows(entries):
    parts, key = np.random.default_rng(1).choice(4, ENTRIES, p=[0.8, 0.1, 0.1, 0]).astype("u1"), np.uint64(9)
    draws = (mix(key + np.arange(1, ENTRIES + 1, dtype="u8") * np.uint64(GOLDEN)) >> np.uint64(32)).tolist()
    orders = [[], [], [], []]
    for k, part in enumerate(parts):
        order = orders[part]
        back = draws[k] * (len(order) % splitting.WINDOW + 1) >> 32
        order.append(k)
        order[-1], order[-1 - back] = order[-1 - back], order[-1]
    reference, cuts = np.array(entries)[:, [k for order in orders for k in order]], np.empty(5, "i8")
    splitting.arrange(entries, parts, key, cuts)
    np.testing.assert_array_equal(entries, reference)
    assert cuts.tolist() == np.cumsum([0, *map(len, orders)]).tolist()


def test_moments_describe_each_column(entries):
    rows, columns = np.zeros((ROWS, 1)), np.zeros((COLUMNS, len(ColumnMoments._fields)))
    splitting.add_moments(entries, SPANS, rows, columns)
    np.testing.assert_array_equal(rows[:, 0], np.bincount(entries.rows))
    for k, found in enumerate(columns):
        own = entries.values[entries.columns == k].astype(float)
        offsets = own - own[0]
        reference = ColumnMoments(len(own), own[0], offsets.sum(), offsets @ offsets, own.min(), own.max())
        np.testing.assert_allclose(found, reference)


@pytest.mark.parametrize("size", [1, COLUMNS + 1])
def test_a_block_is_standardised_as_the_scale_does_it(entries, size):
    scale = Likelihood(*np.random.default_rng(2).uniform(1, 2, (4, size)))
    reference = scale.standardise(entries.values, entries.columns)
    splitting.standardise(entries, scale.mean, scale.spread)
    np.testing.assert_array_equal(entries.values, reference.astype("f4"))


def test_bias_residuals_leave_out_the_other_side_s_bias(entries):
    buffers = [np.column_stack([np.linspace(-1, 1, n), np.zeros(n)]) for n in (ROWS, COLUMNS)]
    splitting.add_bias_residuals(entries, SPANS, *buffers)
    for side in (0, 1):
        residuals = entries.values - buffers[1 - side][entries[1 - side], 0]
        np.testing.assert_allclose(buffers[side][:, 1], np.bincount(entries[side], residuals))


def test_grouping_is_a_stable_sort_by_owner_with_room_to_look_ahead(entries):
    grouped = splitting.group_by_owner(entries.rows + 7, entries.columns, entries.values, SPANS, 7, ROWS + 2)
    order = np.argsort(entries.rows, kind="stable")
    np.testing.assert_array_equal(grouped.starts, np.searchsorted(entries.rows[order], np.arange(ROWS + 3)))
    np.testing.assert_array_equal(grouped.others, np.pad(entries.columns[order], (0, AHEAD)))
    np.testing.assert_array_equal(grouped.values, entries.values[order])
