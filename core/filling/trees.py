"""The kernels that grow and walk extremely randomised trees (Geurts, Ernst and Wehenkel 2006).

A line's target is an amount in a slot: a number's value in slot 0, or 1 in the slot of a category's level. So
one measure of a split is the fall in a number's variance, and in a category's Gini impurity.

A node sends a line to `children[node]`, counted from the root, if its column `columns[node]` is at most
`values[node]`, and else to the node after that one. A leaf has no children (0), and gives `values[node]` to
the slot `columns[node]`.
"""

import numpy as np

from core.kernels.compiler import Array, inline, kernel
from core.kernels.random import draw

# A tree counts for this share less each time that it asks about a cell that was itself filled in.
DOUBT = 0.5


@inline
def _below(key: np.uint64, index: int, count: int) -> int:
    return int((draw(key, index) >> np.uint64(1)) % np.uint64(count))


@inline
def _purity(
    cells: Array, slots: Array, amounts: Array, members: Array, cut: float, least: int, sums: Array
) -> float:
    """How well a cut parts the targets, or −1 if it leaves a side with fewer than `least` lines."""
    sums[:] = 0
    above = 0
    for line in members:
        side = int(cells[line] > cut)
        sums[side, slots[line]] += amounts[line]
        above += side
    if min(above, len(members) - above) < least:
        return -1.0
    purity = 0.0
    for slot in range(sums.shape[1]):
        purity += sums[0, slot] ** 2 / (len(members) - above) + sums[1, slot] ** 2 / above
    return purity


@kernel
def grow(
    cells: Array, usable: Array, slots: Array, amounts: Array, tries: int, least: int, key: np.uint64
) -> tuple[Array, Array, Array]:
    """Grow a tree that cuts the `usable` columns. `cells` is transposed, with a line for each column.

    Each node takes the best of `tries` random cuts. Returns the nodes' columns, children and values.
    """
    members, most = np.arange(len(slots)), 2 * len(slots)
    columns, children, values = np.zeros(most, np.int32), np.zeros(most, np.int32), np.zeros(most, np.float32)
    starts, ends, sums = np.zeros(most, np.int32), np.zeros(most, np.int32), np.zeros((2, slots.max() + 1))
    ends[0], node, count = len(members), 0, 1
    while node < count:
        own, best, total, is_mixed = members[starts[node] : ends[node]], -1.0, 0.0, False
        for line in own:
            total += amounts[line]
            is_mixed |= amounts[line] != amounts[own[0]] or slots[line] != slots[own[0]]
        stream = draw(key, node)
        columns[node], values[node] = slots[own[_below(stream, 0, len(own))]], total / len(own)
        for attempt in range(tries if is_mixed and len(own) >= 2 * least else 0):
            column = usable[_below(stream, 3 * attempt + 1, len(usable))]
            # A cut between two lines' cells goes where the lines are, however skewed the column is.
            one = cells[column, own[_below(stream, 3 * attempt + 2, len(own))]]
            other = cells[column, own[_below(stream, 3 * attempt + 3, len(own))]]
            cut = np.float32((one + other) / 2)
            purity = _purity(cells[column], slots, amounts, own, cut, least, sums)
            if purity > best:
                best, columns[node], values[node] = purity, column, cut
        if best >= 0:
            left = 0
            for k in range(len(own)):
                if cells[columns[node], own[k]] <= values[node]:
                    own[k], own[left] = own[left], own[k]
                    left += 1
            children[node], middle = count, starts[node] + left
            starts[count], ends[count] = starts[node], middle
            starts[count + 1], ends[count + 1] = middle, ends[node]
            count += 2
        node += 1
    return columns[:count].copy(), children[:count].copy(), values[:count].copy()


@kernel
def walk(
    lines: Array, blanks: Array, roots: Array, columns: Array, children: Array, values: Array, slots: int
) -> Array:
    """Each line's mean leaf in the trees at `roots`. `blanks` marks the cells that were filled in."""
    sums, weights = np.zeros((len(lines), slots)), np.full(len(lines), 1e-300)
    for root in roots:
        for line in range(len(lines)):
            node, weight = root, 1.0
            while children[node]:
                column = columns[node]
                weight *= 1 - DOUBT * blanks[line, column]
                node = root + children[node] + (lines[line, column] > values[node])
            sums[line, columns[node]] += weight * values[node]
            weights[line] += weight
    for line in range(len(lines)):
        for slot in range(slots):
            sums[line, slot] /= weights[line]
    return sums
