"""What a matrix's kind means for a change: kinds do not mix."""

from app.matrices.readers.options import Kind, ReadOptions
from app.matrices.readers.refusal import Refusal

_MISMATCHES = {
    "values": "The matrix holds values, and this file has none. Send a row, a column and a value for each "
    "entry. To swap all its entries for interactions, set `mode=replace` and `value_field=none`.",
    "interactions": "The matrix holds interactions, and this file has values. Set `value_field=none` to "
    "count each of its lines once, or `mode=replace` to swap all the entries for these values.",
}


def check_append(stored: Kind, added: Kind) -> None:
    if stored == added or (stored, added) == ("table", "values"):
        return
    if added == "table":
        detail = (
            "The matrix is no table. Set `layout=grid`, or `mode=replace` to swap its entries for this one."
        )
        raise Refusal("kind_mismatch", detail)
    raise Refusal("kind_mismatch", _MISMATCHES["values" if added == "interactions" else stored])


def check_replacement(stored: Kind, new: Kind, options: ReadOptions) -> None:
    """An export that lost its field of values must not wipe out the matrix's."""
    if new == "interactions" and not options.asks_interactions:
        check_append(stored, new)
