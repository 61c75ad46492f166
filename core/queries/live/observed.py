"""The observations of the pairs whose histories have changed since a model was trained."""

from typing import NamedTuple

import numpy as np

from core.changes import NO_CHANGES, Changes, has_value
from core.data.hashing import mix
from core.entries import contains, take
from core.observations import keys_of, ranges, removals, since_removal
from core.queries.known import ENDS


class ChangedHistories(NamedTuple):
    """For each such pair, a removal and then all its observations. `keys` are their ascending `pair_keys`."""

    keys: np.ndarray
    changes: Changes

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.keys, *self.changes))

    def of_row(self, position: int) -> Changes:
        return take(self.changes, slice(*np.searchsorted(self.keys, [position << 32, (position + 1) << 32])))

    def followed_by(self, later: Changes, trained: Changes) -> "tuple[ChangedHistories, Changes]":
        """Apply some changes, whose pairs had the observations `trained` when the model was trained.

        Also returns those pairs' observations as they now are.
        """
        keys, chosen = np.unique(keys_of(later), return_index=True)
        firsts, ends = (np.searchsorted(self.keys, keys, end) for end in ENDS)
        again = ranges(firsts, ends - firsts)
        now = since_removal([trained, take(self.changes, again), later])
        now = take(now, has_value(now.values))
        new = since_removal([removals(take(later, chosen)), now])
        new = take(new, contains(keys[_digests(keys, now) != _digests(keys, trained)], keys_of(new)))
        kept = [np.delete(array, again) if len(again) else array for array in (self.keys, *self.changes)]
        places, more = np.searchsorted(kept[0], keys_of(new)), (keys_of(new), *new)
        joined = [np.insert(own, places, added) for own, added in zip(kept, more, strict=True)]
        return ChangedHistories(joined[0], Changes(*joined[1:])), now


NO_CHANGED_HISTORIES = ChangedHistories(np.empty(0, np.int64), NO_CHANGES)


def _digests(keys: np.ndarray, observed: Changes) -> np.ndarray:
    """Return a hash of the observations of each pair."""
    details = observed.values.view(np.uint32).astype(np.uint64) << np.uint64(32) | observed.actions
    digests = np.zeros(len(keys), np.uint64)
    np.add.at(
        digests, np.searchsorted(keys, keys_of(observed)), mix(mix(details) + observed.times.view("u8"))
    )
    return digests
