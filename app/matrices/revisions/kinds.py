"""What a matrix's kind means for a change: counts add up, and kinds do not mix."""

from dataclasses import replace

import numpy as np

from app.matrices.readers.options import Kind, ReadOptions
from app.matrices.readers.refusal import Refusal
from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.incoming import Incoming
from app.matrices.revisions.layers import Layers, UnstoredSegment
from app.matrices.revisions.stored import StoredMatrix
from core.entries import Entries, pair_keys

_MISMATCHES = {
    "values": "The matrix holds values, and this file has none. Send a row, a column and a value for each "
    "entry. To swap all its entries for interactions, set `mode=replace` and `value_field=none`.",
    "interactions": "The matrix holds interactions, and this file has values. Set `value_field=none` to "
    "count each of its lines once, or `mode=replace` to swap all the entries for these values.",
}


def check_append(stored: Kind, added: Kind) -> None:
    if stored != added:
        raise Refusal("kind_mismatch", _MISMATCHES[stored])


def check_replacement(stored: Kind, new: Kind, options: ReadOptions) -> None:
    """An export that lost its field of values must not wipe out the matrix's."""
    if stored == "values" and not options.asks_interactions:
        check_append(stored, new)


def with_totals(incoming: Incoming, old: StoredMatrix) -> Incoming:
    """Each count plus the one that its pair had, since a later segment's value takes the earlier's place."""
    new = incoming.segment
    before = Layers(old.segments, new.rows, new.columns)

    def add_up(i: int, j: int) -> Entries:
        added = new.block(i, j)
        if not len(added.values):
            return added
        had = before.block(i, j)
        keys, had_keys = pair_keys(added.rows, added.columns), pair_keys(had.rows, had.columns)
        places = np.searchsorted(keys, had_keys).clip(max=len(keys) - 1)
        again = keys[places] == had_keys
        totals = added.values.astype(np.float64)
        totals[places[again]] += had.values[again]
        return Entries(
            added.rows, added.columns, totals.clip(max=np.finfo(np.float32).max).astype(np.float32)
        )

    blocks = {block: add_up(*block) for block in BLOCKS}
    highest = max(float(block.values.max(initial=0)) for block in blocks.values())
    segment = Layers([UnstoredSegment(new.rows, new.columns, lambda i, j: blocks[i, j])])
    return replace(incoming, segment=segment, value_range=(incoming.value_range[0], highest))
