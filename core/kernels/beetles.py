"""The moves that searches share. Lengths are in posterior deviations, lane by lane, so that one length suits
thin and well-observed vectors."""

import numpy as np

from core.kernels.compiler import Array, inline
from core.kernels.fitness import FREE, Fitness, Work
from core.kernels.vector import LANES, fma, load, root, splat, store, total, uniform

EPSILON = 1e-8


@inline
def unit_direction(out: Array, at: int, key: np.uint64, index: int, fitness: Fitness) -> np.float32:
    """(12), drawn from [-1, 1] so that every orthant is searched. Returns what scales it to length 1."""
    width, squares = fitness.prior.shape[1], splat(0)
    for lane in range(0, width, LANES):
        drawn = uniform(key, index * width + lane) * load(fitness.prior, FREE * width + lane)
        squares = fma(drawn, drawn, squares)
        store(out, at + lane, drawn)
    return np.float32(1) / np.sqrt(total(squares))


@inline
def adam_direction(
    work: Work, moments: tuple, signal: Array, gain: float, decays: tuple, powers: tuple, length: float
) -> None:
    """(13) to (16) on gain · signal, then length · m̂ / (√v̂ + ε). `powers` are β₁ᵗ and β₂ᵗ."""
    (first, second), (decay1, decay2), (power1, power2) = moments, decays, powers
    beta1, beta2, reach, unbias = (
        splat(decay1),
        splat(decay2),
        splat(length / (1 - power1)),
        splat(1 / (1 - power2)),
    )
    for lane in range(0, len(signal), LANES):
        g = load(signal, lane) * splat(gain)
        m, v = fma(beta1, load(first, lane) - g, g), fma(beta2, load(second, lane) - g * g, g * g)
        store(first, lane, m)
        store(second, lane, v)
        store(work.direction, lane, reach * m * load(work.scale, lane) / (root(v * unbias) + splat(EPSILON)))


@inline
def clear(array: Array) -> None:
    for lane in range(0, len(array), LANES):
        store(array, lane, splat(0))


@inline
def aim(work: Work, source: Array, at: int, length: float, width: int) -> None:
    for lane in range(0, width, LANES):
        store(work.direction, lane, splat(length) * load(source, at + lane) * load(work.scale, lane))


@inline
def copy_line(source: Array, start: int, target: Array, at: int, width: int) -> None:
    for lane in range(0, width, LANES):
        store(target, at + lane, load(source, start + lane))
