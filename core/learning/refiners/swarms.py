"""The refiners that search with a swarm for each vector.

Positions are offsets from the vector, in posterior standard deviations.

With no `antenna_share` it is HPL's particle swarm, reconstructed from the abstract of Chen, Luo and Zhou.
Otherwise it is Wang and Yang's beetle swarm: antennae lie along each member's velocity, and that share of its
move goes towards the better one. Their step δ shrinks every generation or, with feedback, only after a move
that failed.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.fitness import (
    FREE,
    Fitness,
    Work,
    aim,
    begin,
    copy_line,
    make_work,
    move,
    probe,
    residual_count,
    zeros,
)
from core.kernels.random import mix
from core.kernels.vector import LANES, fma, load, splat, store, uniform
from core.learning.refiners.sequential import Sequential


class SwarmArguments(NamedTuple):
    steps: float
    particles: float
    spread: float
    inertia: float
    cognitive: float
    social: float
    antenna_share: float = 0.0
    feedback: float = 0.0


@inline
def _height(work: Work, n: int, fitness: Fitness, positions: Array, at: int) -> np.float32:
    aim(work, positions, at, 1.0, fitness.prior.shape[1])
    return probe(work, n, fitness)[0]


@inline
def _accelerate(
    swarm: tuple, at: int, leader: int, options: SwarmArguments, key: np.uint64, index: int, width: int
) -> None:
    """v ← ωv + γ₁r₁(own best − x) + γ₂r₂(swarm's best − x), with r₁ and r₂ drawn for each lane."""
    positions, velocities, bests = swarm
    own, social = splat(options.cognitive / 2), splat(options.social / 2)
    for lane in range(0, width, LANES):
        x, v = load(positions, at + lane), splat(options.inertia) * load(velocities, at + lane)
        v = fma(fma(own, uniform(key, index + lane), own), load(bests, at + lane) - x, v)
        v = fma(fma(social, uniform(key, index + width + lane), social), load(bests, leader + lane) - x, v)
        store(velocities, at + lane, v)


@inline
def _add(target: Array, to: int, a: Array, b: Array, at: int, times: float, width: int) -> None:
    for lane in range(0, width, LANES):
        store(target, to + lane, fma(splat(times), load(b, at + lane), load(a, at + lane)))


@kernel
def swarm_search(
    grouped: Grouped,
    buffer: Array,
    prior_means: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: SwarmArguments,
) -> None:
    steps, members, share = int(options.steps), int(options.particles), options.antenna_share
    work, width = make_work(grouped.starts, fitness.size, fitness.absolute), buffer.shape[1]
    swarm = positions, velocities, bests = (
        zeros(members * width),
        zeros(members * width),
        zeros(members * width),
    )
    lowest, strides, antenna = zeros(members), zeros(members), zeros(width)
    for k in range(len(buffer)):
        n, key = residual_count(grouped, k, fitness), mix(ids[k] ^ fitness.key)
        squares[k] = begin(work, grouped, buffer, prior_means, k, fitness, n < 0)
        leader = 0
        for m in range(members):
            for lane in range(0, width, LANES):
                at, reach = m * width + lane, splat(options.spread) * load(fitness.prior, FREE * width + lane)
                # The first member starts on the vector itself, so the answer is never worse than it.
                store(positions, at, splat(m > 0) * reach * uniform(key, 2 * at))
                store(velocities, at, reach * uniform(key, 2 * at + LANES))
                store(bests, at, load(positions, at))
            lowest[m], strides[m] = _height(work, n, fitness, positions, m * width), 1
            leader = m if lowest[m] < lowest[leader] else leader
        for t in range(1, steps + 1):
            for m in range(members):
                at = m * width
                _accelerate(swarm, at, leader * width, options, key, 2 * width * (t * members + m), width)
                times = 1 - share
                if share:
                    _add(antenna, 0, positions, velocities, at, strides[m] / 2, width)
                    right = _height(work, n, fitness, antenna, 0)
                    _add(antenna, 0, positions, velocities, at, -strides[m] / 2, width)
                    times += share * (
                        strides[m] if right < _height(work, n, fitness, antenna, 0) else -strides[m]
                    )
                _add(positions, at, positions, velocities, at, times, width)
                height = _height(work, n, fitness, positions, at)
                if not (options.feedback and height < lowest[m]):
                    strides[m] *= 0.95
                if height < lowest[m]:
                    lowest[m] = height
                    copy_line(positions, at, bests, at, width)
                    leader = m if height < lowest[leader] else leader
        _height(work, n, fitness, bests, leader * width)
        move(work, n, buffer, k, 1.0)


class Swarm(Sequential):
    kernel, arguments = staticmethod(swarm_search), SwarmArguments
