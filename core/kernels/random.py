"""Counter-based random numbers: each is a function of a key, so no thread owns a stream."""

from statistics import NormalDist

import numpy as np

from core.kernels.compiler import Array, inline, kernel

# Normal draws are looked up among this many equally likely quantiles.
NORMAL_BITS = 12
_quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / 2**NORMAL_BITS) for k in range(2**NORMAL_BITS)])
NORMALS = (_quantiles / _quantiles.std()).astype(np.float32)


@inline
def mix(x: np.uint64) -> np.uint64:
    """`core.data.hashing.mix` for one number."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def draw(key: np.uint64, index: int) -> np.uint64:
    return mix(key + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15))


@inline
def normal(key: np.uint64, index: int) -> np.float32:
    return NORMALS[draw(key, index) >> np.uint64(64 - NORMAL_BITS)]


@kernel
def fill_normal(buffer: Array, first: int, last: int, keys: Array, spread: float) -> None:
    """Fill lanes `first` to `last` of line k from the stream `keys[k]`."""
    for k in range(len(keys)):
        for lane in range(first, last):
            buffer[k, lane] = spread * normal(keys[k], lane)
