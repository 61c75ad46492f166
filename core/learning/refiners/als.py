"""Alternating least squares: the exact minimum of F₁ for each vector."""

from typing import NamedTuple

from core.kernels.algebra import eliminate, substitute
from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, kernel
from core.kernels.fitness import Fitness, begin, make_work, move
from core.learning.refiners.sequential import Sequential


class NoArguments(NamedTuple):
    pass


@kernel
def als(
    grouped: Grouped,
    buffer: Array,
    centres: Array,
    ids: Array,
    squares: Array,
    fitness: Fitness,
    options: NoArguments,
) -> None:
    """A line whose Σ Δ² comes in negative is left as it is."""
    work = make_work(grouped.starts, fitness.size, 0.0)
    for k in range(len(buffer)):
        if squares[k] < 0:
            continue
        squares[k] = begin(work, grouped, buffer, centres, k, fitness, True)
        eliminate(work.gram, work.slope, work.penalty, fitness.size, len(work.slope))
        substitute(work.gram, work.slope, work.direction, fitness.size, len(work.slope))
        move(work, -1, buffer, k, 1.0)


class Als(Sequential):
    kernel, arguments = staticmethod(als), NoArguments
    # As the control for the searches, it goes on until there is next to nothing left.
    tolerance = 1e-4
