"""BAS-ADAM, (4) to (6): Adam on a gradient that several antennae feel.

The step points from the worse antennae's centroid to the better ones'; as printed it points uphill.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.beetles import adam_direction, aim, clear, unit_direction
from core.kernels.compiler import Array, kernel
from core.kernels.fitness import Fitness, begin, make_work, move, probe, residual_count, zeros
from core.kernels.random import mix
from core.kernels.vector import LANES, fma, load, splat, store
from core.learning.refiners.sequential import Sequential


class Antennae(NamedTuple):
    steps: float
    antennae: float
    antenna_length: float
    step_length: float
    beta1: float
    beta2: float


@kernel
def bas_adam(
    grouped: Grouped,
    buffer: Array,
    centres: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: Antennae,
) -> None:
    steps, antennae, beta1, beta2 = int(options.steps), int(options.antennae), options.beta1, options.beta2
    work, width, half = (
        make_work(grouped.starts, fitness.size, fitness.absolute),
        buffer.shape[1],
        antennae // 2,
    )
    drawn, heights, downhill = zeros(antennae * width), zeros(antennae), zeros(width)
    moments = (zeros(width), zeros(width))
    for k in range(len(buffer)):
        n, key = residual_count(grouped, k, fitness), mix(ids[k] ^ fitness.key)
        squares[k] = begin(work, grouped, buffer, centres, k, fitness, n < 0)
        clear(moments[0])
        clear(moments[1])
        power1, power2 = 1.0, 1.0
        for t in range(steps):
            for a in range(antennae):
                unit = unit_direction(drawn, a * width, key, t * antennae + a, fitness)
                aim(work, drawn, a * width, unit * options.antenna_length, width)
                heights[a] = probe(work, n, fitness)[0]
            clear(downhill)
            for a in range(antennae):
                rank = 0
                for b in range(antennae):
                    rank += heights[b] < heights[a]
                weight = splat(((rank < half) - (rank >= antennae - half)) / half)
                for lane in range(0, width, LANES):
                    store(downhill, lane, fma(weight, load(drawn, a * width + lane), load(downhill, lane)))
            power1, power2 = power1 * beta1, power2 * beta2
            length = options.step_length * (1 - t / steps)
            adam_direction(work, moments, downhill, np.float32(1), (beta1, beta2), (power1, power2), length)
            if probe(work, n, fitness)[0] < 0:
                move(work, n, buffer, k, 1.0)


class BasAdam(Sequential):
    kernel, arguments = staticmethod(bas_adam), Antennae
