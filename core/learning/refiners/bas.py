"""Beetle antennae search (Jiang and Li 2017): antennae at x ± d·b, then a step δ towards the better.

The beetle moves whether or not the step gains; the best place that it saw is the answer.
"""

from typing import NamedTuple

from core.kernels.arguments import Grouped
from core.kernels.beetles import aim, copy_line, unit_direction
from core.kernels.compiler import Array, kernel
from core.kernels.fitness import Fitness, begin, make_work, move, probe, residual_count, zeros
from core.kernels.random import mix
from core.learning.refiners.sequential import Sequential


class Antennae(NamedTuple):
    steps: float
    antenna_length: float
    step_length: float


@kernel
def bas(
    grouped: Grouped,
    buffer: Array,
    centres: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: Antennae,
) -> None:
    work, width = make_work(grouped.starts, fitness.size, fitness.absolute), buffer.shape[1]
    drawn, best = zeros(width), zeros(width)
    for k in range(len(buffer)):
        n, key = residual_count(grouped, k, fitness), mix(ids[k] ^ fitness.key)
        squares[k] = begin(work, grouped, buffer, centres, k, fitness, n < 0)
        copy_line(buffer, k * width, best, 0, width)
        antenna, step, height, lowest = options.antenna_length, options.step_length, 0.0, 0.0
        for t in range(int(options.steps)):
            unit = unit_direction(drawn, 0, key, t, fitness)
            aim(work, drawn, 0, unit * antenna, width)
            right, left = probe(work, n, fitness)
            aim(work, drawn, 0, unit * (step if right < left else -step), width)
            height += probe(work, n, fitness)[0]
            move(work, n, buffer, k, 1.0)
            if height < lowest:
                lowest = height
                copy_line(buffer, k * width, best, 0, width)
            antenna, step = 0.95 * antenna + 0.001, 0.95 * step
        copy_line(best, 0, buffer, k * width, width)


class Bas(Sequential):
    kernel, arguments = staticmethod(bas), Antennae
