"""Entries as Matrix Market, which has indices and no ids."""

import json
import re
from collections.abc import Iterable, Iterator

import numpy as np

from app.matrices.writers.batches import Batch, in_steps
from app.matrices.writers.csv_text import value_fields

_INDEX = re.compile(r"[1-9][0-9]{0,8}")


def entries_mtx(
    row_ids: list[str], column_ids: list[str], batches: Iterable[Batch], entry_count: int
) -> Iterator[bytes]:
    """Ids that are all positive integers are their own indices. Others are listed in comments."""
    yield b"%%MatrixMarket matrix coordinate real general\n"
    indices = []
    for side, ids in (("row", row_ids), ("column", column_ids)):
        if all(map(_INDEX.fullmatch, ids)):
            indices.append(np.array(ids, object))
            continue
        indices.append(np.array(list(map(str, range(1, len(ids) + 1))), object))
        for start in range(0, len(ids), 1 << 14):
            part = enumerate(ids[start : start + (1 << 14)], start + 1)
            yield "".join(f"% {side} {index} {json.dumps(text)}\n" for index, text in part).encode()
    height, width = (max(map(int, each), default=0) for each in indices)
    yield f"{height} {width} {entry_count}\n".encode()
    for rows, columns, values in in_steps(batches, 1 << 14):
        fields = (indices[0][rows].tolist(), indices[1][columns].tolist(), value_fields(values).tolist())
        yield ("\n".join(map(" ".join, zip(*fields, strict=True))) + "\n").encode()
