"""The refiners that search with one beetle for each vector. Numbers in brackets are the paper's equations."""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, kernel
from core.kernels.fitness import (
    Fitness,
    adam_direction,
    aim,
    begin,
    clear,
    copy_line,
    make_work,
    move,
    probe,
    residual_count,
    unit_direction,
    zeros,
)
from core.kernels.random import mix
from core.kernels.vector import LANES, fma, load, splat, store
from core.learning.refiners.sequential import Sequential


class A2basArguments(NamedTuple):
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
    prior_means: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: A2basArguments,
) -> None:
    beta1, beta2 = options.beta1, options.beta2
    work, width = make_work(grouped.starts, fitness.size, fitness.absolute), buffer.shape[1]
    drawn, moments = zeros(width), (zeros(width), zeros(width))
    directions = zeros(int(options.steps) * width)
    for k in range(len(buffer)):
        n, key = residual_count(grouped, k, fitness), mix(ids[k] ^ fitness.key)
        squares[k] = begin(work, grouped, buffer, prior_means, k, fitness, n < 0)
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
    """A²BAS, (7) to (18), in which Adam sets the beetle's antennae.

    The antennae mirror each other and share one second moment: as printed, (13) and (17) put both on one
    side, and (15) goes negative.
    """

    kernel, arguments = staticmethod(a2bas), A2basArguments


class BasArguments(NamedTuple):
    steps: float
    antenna_length: float
    step_length: float


@kernel
def bas(
    grouped: Grouped,
    buffer: Array,
    prior_means: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: BasArguments,
) -> None:
    work, width = make_work(grouped.starts, fitness.size, fitness.absolute), buffer.shape[1]
    drawn, best = zeros(width), zeros(width)
    for k in range(len(buffer)):
        n, key = residual_count(grouped, k, fitness), mix(ids[k] ^ fitness.key)
        squares[k] = begin(work, grouped, buffer, prior_means, k, fitness, n < 0)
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
    """Beetle antennae search (Jiang and Li 2017): antennae at x ± d·b, then a step δ towards the better.

    The beetle moves whether or not the step gains, and the best position that it visited is the answer.
    """

    kernel, arguments = staticmethod(bas), BasArguments


class BasAdamArguments(NamedTuple):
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
    prior_means: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: BasAdamArguments,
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
        squares[k] = begin(work, grouped, buffer, prior_means, k, fitness, n < 0)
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
    """BAS-ADAM, (4) to (6): Adam on a gradient that is estimated from several antennae.

    The step points from the worse antennae's centroid to the better ones'; as printed it points uphill.
    """

    kernel, arguments = staticmethod(bas_adam), BasAdamArguments
