"""A²BAS, (7) to (18): one beetle for each vector, whose antennae Adam sets.

The antennae mirror each other and share one second moment: as printed, (13) and (17) put both on one
side, and (15) goes negative.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.beetles import adam_direction, clear, copy_line, unit_direction
from core.kernels.compiler import Array, kernel
from core.kernels.fitness import Fitness, begin, make_work, move, probe, residual_count, zeros
from core.kernels.random import mix
from core.learning.refiners.sequential import Sequential


class Antennae(NamedTuple):
    steps: float
    alpha: float
    antenna_length: float
    antenna_decay: float
    beta1: float
    beta2: float


@kernel
def a2bas(
    grouped: Grouped,
    buffer: Array,
    centres: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: Antennae,
) -> None:
    beta1, beta2 = options.beta1, options.beta2
    work, width = make_work(grouped.starts, fitness.size, fitness.absolute), buffer.shape[1]
    drawn, moments = zeros(width), (zeros(width), zeros(width))
    directions = zeros(int(options.steps) * width)
    for k in range(len(buffer)):
        n, key = residual_count(grouped, k, fitness), mix(ids[k] ^ fitness.key)
        squares[k] = begin(work, grouped, buffer, centres, k, fitness, n < 0)
        clear(moments[0])
        clear(moments[1])
        length, power1, power2 = options.alpha * options.antenna_length, 1.0, 1.0
        # No direction depends on a move, and worked out first they need not wait for one another.
        for t in range(int(options.steps)):
            unit = unit_direction(drawn, 0, key, t, fitness)
            power1, power2 = power1 * beta1, power2 * beta2
            adam_direction(work, moments, drawn, unit, (beta1, beta2), (power1, power2), length)
            copy_line(work.direction, 0, directions, t * width, width)
            length *= options.antenna_decay
        for t in range(int(options.steps)):
            copy_line(directions, t * width, work.direction, 0, width)
            right, left = probe(work, n, fitness)
            # The better antenna, if it beats F_best; written without a branch, which could not be predicted.
            move(work, n, buffer, k, np.float32((min(right, left) < 0) * (2 * (right < left) - 1)))


class A2bas(Sequential):
    kernel, arguments = staticmethod(a2bas), Antennae
