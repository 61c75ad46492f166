"""Kernels for sparse item-to-item weights. `core.learning.rankers.solver` has the method.

They are side kernels over columns. The first array of a subshard's own lines has their positions, and a
sparse line is `targets` and `values` of one width, where the places that are not used have the value 0.
"""

from typing import NamedTuple

import numpy as np

from core.kernels.arguments import Grouped
from core.kernels.compiler import Array, inline, kernel
from core.kernels.lists import replace_worst
from core.kernels.vector import get, put


class Chosen(NamedTuple):
    """All rows' choices end to end, with ascending steps that leave a wide gap between rows."""

    columns: Array
    strengths: Array
    steps: Array
    # Column u was chosen at the indices `places[starts[u]:starts[u + 1]]`.
    starts: Array
    places: Array


class Window(NamedTuple):
    """The weight of a choice that is so many steps after another, or before it."""

    after: Array
    before: Array
    # Choices with more than this many others between them do not meet, which bounds what a long row costs.
    reach: int


class Lines(NamedTuple):
    targets: Array
    values: Array


@inline
def _add_window(choices: Chosen, at: int, way: int, table: Array, reach: int, sums: tuple, met: int) -> int:
    """Add up the choices on one side of a choice, and list the columns that are met for the first time."""
    (totals, columns), step, strength = sums, choices.steps[at], choices.strengths[at]
    for other in range(at + way, max(-1, min(len(choices.steps), at + way * (reach + 1))), way):
        distance = way * (get(choices.steps, other) - step)
        if distance >= len(table):
            break
        column = get(choices.columns, other)
        share, total = strength * get(choices.strengths, other) * get(table, distance), get(totals, column)
        put(columns, met, column)
        met += total == 0 and share > 0
        put(totals, column, total + share)
    return met


@kernel
def largest_sums(
    _: Grouped,
    positions: Array,
    targets: Array,
    values: Array,
    diagonal: Array,
    choices: Chosen,
    window: Window,
    scales: Array,
) -> None:
    """For each column, sum the products of its choices with those near them, and keep the largest.

    They are compared after `scales`, and written from the largest down. With a `diagonal` that has a place
    for each column, the sum with the column itself is added there instead.
    """
    totals, columns = np.zeros(len(scales), np.float32), np.zeros(len(scales) + 1, np.int32)
    width = targets.shape[1]
    scores, best = np.zeros(width, np.float32), np.zeros(width, np.int32)
    for k in range(len(positions)):
        own, met = positions[k], 0
        for j in range(choices.starts[own], choices.starts[own + 1]):
            at = np.int64(choices.places[j])
            met = _add_window(choices, at, 1, window.after, window.reach, (totals, columns), met)
            met = _add_window(choices, at, -1, window.before, window.reach, (totals, columns), met)
        if diagonal.shape[1]:
            diagonal[k, 0] += totals[own]
            totals[own] = 0
        size = min(met, width)
        heap, places = scores[:size], best[:size]
        for j in range(size):
            heap[j] = 0
        for j in range(met):
            score = get(totals, get(columns, j)) * get(scales, get(columns, j))
            if score > heap[0]:
                replace_worst(heap, places, score, columns[j])
        for j in range(size - 1, -1, -1):
            if heap[0] > 0:
                targets[k, j], values[k, j] = places[0], totals[places[0]]
            replace_worst(heap[:j], places[:j], heap[j], places[j])
        for j in range(met):
            put(totals, get(columns, j), np.float32(0))


@inline
def _subtract(line: Array, times: np.float32, other: Array) -> None:
    for k in range(len(line)):
        put(line, k, get(line, k) - times * get(other, k))


@kernel
def invert_locally(
    _: Grouped, positions: Array, out: Array, gram: Lines, penalties: Array, sums: Array
) -> None:
    """For each column, invert G + Λ among it and its first neighbours, and keep its own line of that.

    `out` gets an element for each neighbour, and last the column's own. `sums` is G's diagonal. G has lost
    its small elements, so it may not be positive definite. A true pivot is at least its penalty, and a
    neighbour whose pivot falls short of that is left out.
    """
    most, slots = out.shape[1] - 1, np.full(len(sums), -1, np.int32)
    members, solved = np.zeros(most + 1, np.int32), np.zeros(most + 1, np.float32)
    system = np.zeros((most + 1, most + 1), np.float32)
    for k in range(len(positions)):
        own, last = positions[k], 0
        while last < most and gram.values[own, last] > 0:
            members[last] = gram.targets[own, last]
            last += 1
        members[last] = own
        for a in range(last + 1):
            slots[members[a]] = a
            for b in range(a, last + 1):
                system[a, b] = 0
            system[a, a] = sums[members[a]] + penalties[members[a]]
        for a in range(last + 1):
            targets, values = gram.targets[members[a]], gram.values[members[a]]
            for j in range(len(values)):
                if get(values, j) == 0:
                    break
                b = get(slots, get(targets, j))
                if b >= 0:
                    system[min(a, b), max(a, b)] = get(values, j)
        for a in range(last):
            if system[a, a] < 0.9 * penalties[members[a]]:
                system[a, a] = np.inf
            for b in range(a + 1, last + 1):
                if system[a, b] != 0:
                    _subtract(system[b, b : last + 1], system[a, b] / system[a, a], system[a, b : last + 1])
        out[k, most] = solved[last] = 1 / max(system[last, last], penalties[own])
        for a in range(last - 1, -1, -1):
            total = np.float32(0)
            for b in range(a + 1, last + 1):
                total -= system[a, b] * solved[b]
            out[k, a] = solved[a] = total / system[a, a]
        for a in range(last + 1):
            slots[members[a]] = -1


@kernel
def multiply_lines(
    _: Grouped, positions: Array, out: Array, targets: Array, inverse: Array, right: Lines
) -> None:
    """out = inverse · right, at the places that `right` uses. `inverse` is as `invert_locally` gives it."""
    totals, most = np.zeros(len(right.values), np.float32), inverse.shape[1] - 1
    for k in range(len(positions)):
        own = positions[k]
        for j in range(out.shape[1]):
            totals[right.targets[own, j]] = 0
        for a in range(most + 1):
            line, times = own if a == most else targets[k, a], inverse[k, a]
            columns, values = right.targets[line], right.values[line]
            for j in range(len(values) if times != 0 else 0):
                if get(values, j) == 0:
                    break
                put(totals, get(columns, j), get(totals, get(columns, j)) + times * get(values, j))
        for j in range(out.shape[1]):
            if right.values[own, j] > 0:
                out[k, j] = totals[right.targets[own, j]]
