"""A block's stored bytes."""

import numpy as np
import pytest

from app.matrices.revisions.blocks import decode_block, encode_block
from core.entries import Entries

SCALES = {
    "half stars": np.arange(1, 11) / 2,
    "from zero": np.arange(11),
    "signed": np.arange(-3, 4),
    "constant": [3],
    "two, with low bits in common": [1.25, 1.75],
    "removals": [np.nan],
    "removals among stars": [np.nan, 1, 2],
    "decimals": [4.1, -0.0, 1e-45, 3.4e38],
}


def random_block(count, rows, columns, scale):
    draw = np.random.default_rng(count)
    keys = np.sort(draw.choice(rows * columns, min(count, rows * columns), replace=False))
    values = draw.choice(np.array(scale, np.float32), len(keys))
    return Entries((keys // columns + 900).astype(np.int32), (keys % columns + 70).astype(np.int32), values)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (9, 3, 300), (3000, 2, 70_000), (3000, 70_000, 3), (3000, 300, 300)]
)
def test_a_block_comes_back_bit_for_bit(scale, shape):
    block = random_block(*shape, SCALES[scale])
    data, packing = encode_block(block, 900, 70)
    decoded = decode_block(np.frombuffer(b"?" + data, np.uint8)[1:], len(block.values), packing, 900, 70)
    assert [(a.dtype, a.tobytes()) for a in decoded] == [(a.dtype, a.tobytes()) for a in block]


def test_ratings_take_little_over_three_bytes_an_entry():
    data, _ = encode_block(random_block(40_000, 4000, 700, SCALES["half stars"]), 900, 70)
    assert len(data) < 3.2 * 40_000
