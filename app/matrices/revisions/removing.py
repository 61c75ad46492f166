"""Removing pairs, which adds a segment, and ids, which rewrites the matrix so that they are erased."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import Problem
from app.matrices.readers.result import counted, warning
from app.matrices.revisions.blocks import Timed
from app.matrices.revisions.difference import Difference
from app.matrices.revisions.extending import draft_of, extend
from app.matrices.revisions.layers import Labels, Layers, UnstoredSegment
from app.matrices.revisions.publisher import PendingRevision
from app.matrices.revisions.recent import forget
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.revisions.summary import summarize
from app.matrices.revisions.value_warnings import value_warnings
from core.ids import Ids, hash_ids
from core.matrix import Matrix

# Row ids, then column ids.
BothIds = tuple[list[str], list[str]]


def removal(old: StoredMatrix, whole: BothIds, pairs: BothIds, described: list[set[str]]) -> PendingRevision:
    """`described` has those of each side's `whole` that have attributes."""
    warnings = _unknown_warnings(old, whole, pairs, described)
    difference = Difference(old, _known_pairs(old, pairs), _as_removals)
    if difference.empties_an_id or any(_is_known(old, side, whole[side]).any() for side in (0, 1)):
        return _rewritten(difference, whole, warnings)
    report = {"removed": {"rows": 0, "columns": 0, "entries": -difference.gained}, "warnings": warnings}
    if difference.gained:
        return extend(difference, "remove", report)
    summary, report["warnings"] = old.revision.summary, warnings + old.revision.value_warnings
    draft = draft_of("remove", old.entry_count, summary, report, summary.get("unjudged", 0))
    return PendingRevision(draft, None, old.segments)


def _as_removals(new: Timed, had: Timed) -> Timed:
    return new._replace(values=np.full_like(new.values, np.nan))


def _rewritten(difference: Difference, whole: BothIds, warnings: list[Any]) -> PendingRevision:
    """The new revision shares no segment that held an id that goes."""
    forget()
    old, summary = difference.old, difference.old.revision.summary
    rows, columns = _without(old.all_rows, whole[0]), _without(old.all_columns, whole[1])
    layers = Layers([*old.segments, difference.segment], rows, columns)
    found = summarize(layers, old.value_range)
    if not found.entries:
        raise Problem(422, "nothing_left", "That would remove every entry. Delete the matrix instead.")
    draft = draft_of("remove", found.entries, summary | found.fields, {})
    gone = {
        side: getattr(old.revision, side) - getattr(draft, side) for side in ("rows", "columns", "entries")
    }
    report = {"removed": gone, "warnings": warnings + value_warnings(layers, found, summary)}
    rows, columns = _not_emptied(rows, found.row_counts), _not_emptied(columns, found.column_counts)
    return PendingRevision(replace(draft, report=report), Layers(layers.segments, rows, columns))


def _without(labels: Labels, texts: list[str]) -> Labels:
    return (
        labels.take(np.setdiff1d(np.arange(len(labels.ids)), labels.ids.lookup(texts))) if texts else labels
    )


def _not_emptied(labels: Labels, counts: np.ndarray) -> Labels:
    """Ids that lost their last entry go. A grid's blank lines never had one, and stay."""
    return replace(labels, counts=counts).take(np.flatnonzero((counts > 0) | (labels.counts == 0)))


def _is_known(old: StoredMatrix, side: int, texts: list[str]) -> np.ndarray:
    hashes, known = hash_ids(texts), np.zeros(len(texts), bool)
    for segment in old.segments if texts else ():
        known |= (segment.rows, segment.columns)[side].ids.find_hashes(hashes) >= 0
    return known


def _known_pairs(old: StoredMatrix, pairs: BothIds) -> UnstoredSegment:
    known = np.flatnonzero(_is_known(old, 0, pairs[0]) & _is_known(old, 1, pairs[1])).tolist()
    rows, columns = ([texts[k] for k in known] for texts in pairs)
    matrix = Matrix.from_triples(rows, columns, np.zeros(len(known)))
    return UnstoredSegment(_unordered(matrix.rows), _unordered(matrix.columns), matrix.blocks)


def _unordered(ids: Ids) -> Labels:
    return Labels(ids, np.zeros(len(ids), np.int64), np.zeros(len(ids), np.int64))


def _unknown_warnings(
    old: StoredMatrix, whole: BothIds, pairs: BothIds, described: list[set[str]]
) -> list[Any]:
    """Unknown ids are counted and not named, since a warning is stored."""
    named = [list({*whole[side], *pairs[side]} - described[side]) for side in (0, 1)]
    unknown = sum(int((~_is_known(old, side, named[side])).sum()) for side in (0, 1))
    detail = f"Ignored {counted(unknown, 'id')} that the matrix does not have."
    return [warning("unknown_ids", detail, unknown)] if unknown else []
