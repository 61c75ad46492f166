"""The segments that this process last changed a matrix from, so that a run of changes reads their ids once.

They are reached only through a revision that is still stored, and let go once the run is over.
"""

import threading

from app.matrices.revisions.stored import StoredMatrix, StoredSegment
from app.storage.database import Database

KEPT_SECONDS = 15
# Well under the growth at which a child process is replaced.
MOST_BYTES = 64 * 1024**2

_segments: dict[Database, list[StoredSegment]] = {}
_timers: list[threading.Timer] = []


def open_for_change(database: Database, revision_id: int) -> StoredMatrix:
    matrix = StoredMatrix.open(database, revision_id, _segments.get(database, ()))
    forget()
    if sum(segment.rows.nbytes + segment.columns.nbytes for segment in matrix.segments) <= MOST_BYTES:
        _segments[database] = matrix.segments
        _timers.append(timer := threading.Timer(KEPT_SECONDS, _segments.clear))
        timer.daemon = True
        timer.start()
    return matrix


def forget() -> None:
    _segments.clear()
    while _timers:
        _timers.pop().cancel()
