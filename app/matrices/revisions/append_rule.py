"""What is stored when an appended entry meets the one that its pair had."""

import numpy as np

from app.matrices.readers.result import ReadWarning, counted, warning
from app.matrices.revisions.blocks import Timed
from core.entries import NO_TIME


class AppendRule:
    """Counts add up. Other values take the stored one's place, but for those that `latest` finds older.

    An entry with no time is a correction, and is never the older.
    """

    def __init__(self, adds_up: bool, latest: bool) -> None:
        self._adds_up, self._latest = adds_up, latest
        # Entries that lost to a newer one, and new pairs with no time.
        self.outdated = self._untimed = 0

    def __call__(self, new: Timed, had: Timed) -> Timed:
        is_stored, is_untimed = ~np.isnan(had.values), new.times == NO_TIME
        self._untimed += int(np.count_nonzero(is_untimed & ~is_stored))
        if self._adds_up:
            totals = new.values.astype(np.float64) + np.where(is_stored, had.values, 0)
            values = totals.clip(max=np.finfo(np.float32).max).astype(np.float32)
        elif self._latest:
            is_older = (new.times < had.times) & ~is_untimed
            self.outdated += int(np.count_nonzero(is_older))
            values = np.where(is_older, had.values, new.values)
        else:
            return new._replace(times=np.where(is_untimed, had.times, new.times))
        return new._replace(values=values, times=np.maximum(new.times, had.times))

    def warnings(self, lacks_times: bool) -> list[ReadWarning]:
        """With `lacks_times`, the matrix has times and the appended entries have none."""
        found = []
        if count := self.outdated:
            detail = f"Left out {counted(count, 'entry', 'entries')}: the stored one of the pair is newer."
            found.append(warning("outdated_entries", detail, count))
        if lacks_times and (count := self._untimed):
            detail = (
                f"The matrix has times and this file has none, so {counted(count, 'new pair')} will count as "
                "older than all others. If the file has a field of times, set `time_field`."
            )
            found.append(warning("no_times", detail, count))
        return found
