"""A swarm for each vector of a stripe. Positions are offsets from the vector, in posterior deviations."""

import numpy as np

from core.kernels.beetles import aim, copy_line
from core.kernels.compiler import inline, kernel
from core.kernels.fitness import FREE, Setting, Work, begin, make_work, move, probe, residual_count, zeros
from core.kernels.random import mix
from core.kernels.vector import LANES, fma, load, splat, store, uniform


@inline
def _height(work: Work, n: int, s: Setting, positions: np.ndarray, at: int) -> np.float32:
    aim(work, positions, at, 1.0, s.prior.shape[1])
    return probe(work, n, s)[0]


@inline
def _accelerate(swarm: tuple, at: int, leader: int, h: tuple, key: np.uint64, index: int, width: int) -> None:
    """v ← ωv + γ₁r₁(own best − x) + γ₂r₂(swarm's best − x), with r₁ and r₂ drawn for each lane."""
    positions, velocities, bests = swarm
    own, social = splat(h[1] / 2), splat(h[2] / 2)
    for lane in range(0, width, LANES):
        x, v = load(positions, at + lane), splat(h[0]) * load(velocities, at + lane)
        v = fma(fma(own, uniform(key, index + lane), own), load(bests, at + lane) - x, v)
        v = fma(fma(social, uniform(key, index + width + lane), social), load(bests, leader + lane) - x, v)
        store(velocities, at + lane, v)


@inline
def _add(
    target: np.ndarray, to: int, a: np.ndarray, b: np.ndarray, at: int, times: float, width: int
) -> None:
    for lane in range(0, width, LANES):
        store(target, to + lane, fma(splat(times), load(b, at + lane), load(a, at + lane)))


@kernel
def swarm_search(
    grouped: tuple, table: np.ndarray, ids: np.ndarray, squares: np.ndarray, s: Setting, h: tuple
) -> None:
    """`h` is generations, members, their spread, ω, γ₁, γ₂, the antennae's share, and feedback (0 or 1).

    With a share of 0 this is a particle swarm. Otherwise it is Wang and Yang's beetle swarm: antennae lie
    along each member's velocity, and that share of its move goes towards the better one. The antennae's
    step δ shrinks every generation or, with feedback, only after a move that failed.
    """
    steps, members, spread, share, feedback = int(h[0]), int(h[1]), h[2], h[6], h[7]
    work, width = make_work(grouped[0], s.size, s.absolute), table.shape[1]
    swarm = positions, velocities, bests = (
        zeros(members * width),
        zeros(members * width),
        zeros(members * width),
    )
    lowest, strides, antenna = zeros(members), zeros(members), zeros(width)
    for k in range(len(table)):
        n, key = residual_count(grouped, k, s), mix(ids[k] ^ s.key)
        squares[k] = begin(work, grouped, table, k, s, n < 0)
        leader = 0
        for m in range(members):
            for lane in range(0, width, LANES):
                at, reach = m * width + lane, splat(spread) * load(s.prior, FREE * width + lane)
                # The first member starts on the vector itself, so the answer is never worse than it.
                store(positions, at, splat(m > 0) * reach * uniform(key, 2 * at))
                store(velocities, at, reach * uniform(key, 2 * at + LANES))
                store(bests, at, load(positions, at))
            lowest[m], strides[m] = _height(work, n, s, positions, m * width), 1
            leader = m if lowest[m] < lowest[leader] else leader
        for t in range(1, steps + 1):
            for m in range(members):
                at = m * width
                _accelerate(
                    swarm, at, leader * width, (h[3], h[4], h[5]), key, 2 * width * (t * members + m), width
                )
                times = 1 - share
                if share:
                    _add(antenna, 0, positions, velocities, at, strides[m] / 2, width)
                    right = _height(work, n, s, antenna, 0)
                    _add(antenna, 0, positions, velocities, at, -strides[m] / 2, width)
                    times += share * (strides[m] if right < _height(work, n, s, antenna, 0) else -strides[m])
                _add(positions, at, positions, velocities, at, times, width)
                height = _height(work, n, s, positions, at)
                if not (feedback and height < lowest[m]):
                    strides[m] *= 0.95
                if height < lowest[m]:
                    lowest[m] = height
                    copy_line(positions, at, bests, at, width)
                    leader = m if height < lowest[leader] else leader
        _height(work, n, s, bests, leader * width)
        move(work, n, table, k, 1.0)
