"""The overlay: a working copy of a model, which queries read as they would the model itself.

One thread applies changes, which only marks their ids. A reader calls `ready` for the ids that it is about
to use, and those that are marked are folded in then.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from core.attributes import BothSides
from core.entries import pair_keys
from core.ids import Ids, hash_ids
from core.model import Model
from core.queries.known import Known
from core.queries.live.changes import NO_CHANGES, Changes, Incoming, differ, exist
from core.queries.live.ids import LiveIds
from core.queries.live.origin import Origin
from core.queries.live.popularity import recounted
from core.queries.live.room import set_column_likelihood, with_room
from core.ranker import History

Fold = Callable[[int, int, Changes], None]

LEAST_ROOM = 64
LARGEST = np.finfo(np.float32).max


class Overlay:
    def __init__(self, origin: Origin, attributes: BothSides, rooms: tuple[int, int] = (0, 0)) -> None:
        """`attributes` are the matrix's present ones."""
        self.origin, self.attributes, self.changes = origin, attributes, NO_CHANGES
        # At least one position is always free, so that position -1 is absent.
        rooms = rooms[0] + LEAST_ROOM, rooms[1] + LEAST_ROOM
        self.model = with_room(origin.model, rooms, origin.guessed)
        self.ids = [side.ids for side in self.model.sides if isinstance(side.ids, LiveIds)]
        # Whether the matrix has entries that it does not hold, such as outliers.
        self.lacks_entries = False
        self.first_new_column = len(origin.model.columns.ids)
        self._had = [np.pad(counts, (0, room)) for counts, room in zip(origin.counts, rooms, strict=True)]
        # For each id: its entries less those that it had, and how many of its pairs have changed.
        self._gains, self.changed = ([np.zeros(len(ids), np.int32) for ids in self.ids] for _ in range(2))
        # Whether an id's vector for values, and that for relevance, are yet to be folded.
        self._stale, self._stale_ranks = ([np.zeros(len(ids), bool) for ids in self.ids] for _ in range(2))
        # How often changes were adopted, and how many of those times the popularity has counted.
        self._adopted = self._counted = 0
        self._lock = threading.Lock()
        for side, guessed in enumerate(origin.guessed):
            self._note_presence(side, guessed)

    @property
    def nbytes(self) -> int:
        return self.model.nbytes + self.changes.nbytes + 18 * sum(map(len, self.ids))

    @property
    def grown_bytes(self) -> int:
        """What the changes and the new ids take."""
        return self.model.nbytes - self.origin.model.nbytes + self.changes.nbytes

    def applying(self, incoming: Incoming, adds: bool = False) -> "Overlay":
        """This overlay with the entries or, if it has no room for their ids, a larger one.

        The last value of a pair wins. With `adds`, they are added to the one that it has. A pair whose
        value is an outlier stays as it was trained.
        """
        sides = (incoming.row_ids, incoming.rows), (incoming.column_ids, incoming.columns)
        new = [
            self._unplaced(side, ids, own[exist(incoming.values)]) for side, (ids, own) in enumerate(sides)
        ]
        overlay = self._with_room_for(new)
        for ids, texts in zip(overlay.ids, new, strict=True):
            ids.add(texts)
        rows, columns = (overlay.ids[side].placed(ids.hashes)[own] for side, (ids, own) in enumerate(sides))
        # Backwards, so that `unique` finds each pair's last entry.
        usable = np.flatnonzero((rows >= 0) & (columns >= 0))[::-1]
        keys, firsts, pairs = np.unique(pair_keys(rows, columns)[usable], True, True)
        last = usable[firsts]
        old, values = self.origin.values(rows[last], columns[last]), incoming.values[last]
        is_inside = self.origin.model.fences.admit(values, incoming.column_ids, incoming.columns[last])
        if (is_outlier := ~is_inside & exist(values)).any():
            overlay.lacks_entries, values = True, np.where(is_outlier, old, values)
        if adds:
            sums = np.bincount(pairs, incoming.values[usable]) + np.nan_to_num(
                self.changes.values_now(keys, old)
            )
            values = np.minimum(sums, LARGEST).astype(np.float32)
        overlay._adopt(Changes(keys, old, values, incoming.times[last]))
        return overlay

    def may_have(self, rows: Sequence[str], columns: Sequence[str]) -> np.ndarray:
        """Whether the matrix may have an entry for each of these pairs."""
        if self.lacks_entries:
            return np.ones(len(rows), bool)
        places = [ids.placed(hash_ids(texts)) for ids, texts in zip(self.ids, (rows, columns), strict=True)]
        placed = np.flatnonzero(np.minimum(*places) >= 0)
        placed = placed[np.argsort(places[0][placed])]
        found, positions = np.zeros(len(rows), bool), (places[0][placed], places[1][placed])
        found[placed] = exist(self.changes.values_now(pair_keys(*positions), self.origin.values(*positions)))
        return found

    def ready(self, side: int, positions: np.ndarray | None = None) -> None:
        """Bring up to date the vectors for values of some positions, or of all."""
        if self.model.has_values:
            self._refresh(side, positions, self._stale[side], self._fold_values)

    def ready_pair(self, row: int, column: int) -> bool:
        """The same for one prediction. Gives whether the row has changed or the column is new."""
        if self._stale[0][row]:
            self.ready(0, np.array([row]))
        if self._stale[1][column]:
            self.ready(1, np.array([column]))
        return self.changed[0].item(row) > 0 or column >= self.first_new_column

    def ready_ranker(self, side: int, positions: np.ndarray | None = None) -> Model:
        """The same for relevance. Gives the model, whose popularity is then up to date too."""
        ranker = self.origin.model.ranker
        assert ranker is not None and self.model.ranker is not None
        if ranker.embedding.rows.shape[1]:
            self._refresh(side, positions, self._stale_ranks[side], self._fold_relevance)
        with self._lock:
            if self._counted != self._adopted:
                self.model = replace(
                    self.model, ranker=recounted(self.model.ranker, ranker, self.changes, self._had)
                )
                self._counted = self._adopted
        return self.model

    def known(self, side: int, position: int) -> Known:
        """An id's entries as they are now."""
        others, values = self.origin.entries(side, position)
        if self.changed[side][position]:
            others, values = _merged(others, values, side, self.changes.of(side, position))
        return Known(position, np.array([0, len(others)]), others, values)

    def _unplaced(self, side: int, ids: Ids, used: np.ndarray) -> list[str]:
        used = np.unique(used)
        return ids.texts(used[self.ids[side].placed(ids.hashes[used]) < 0])

    def _with_room_for(self, new: list[list[str]]) -> "Overlay":
        if all(len(texts) < ids.room for ids, texts in zip(self.ids, new, strict=True)):
            return self
        rows, columns = (2 * (len(ids.new) + len(texts)) for ids, texts in zip(self.ids, new, strict=True))
        larger = Overlay(self.origin, self.attributes, (rows, columns))
        for own, ids in zip(larger.ids, self.ids, strict=True):
            own.add(ids.new)
        larger.lacks_entries = self.lacks_entries
        larger._adopt(self.changes)
        return larger

    def _adopt(self, later: Changes) -> None:
        before, changes = self.changes.values_now(later.keys, later.old), self.changes.then(later)
        gains = exist(later.new).astype(np.int32) - exist(before)
        changed = differ(later.old, later.new).astype(np.int32) - differ(later.old, before)
        with self._lock:
            self.changes, self._adopted = changes, self._adopted + 1
            for side in (0, 1):
                positions = later.positions(side)
                np.add.at(self._gains[side], positions, gains)
                np.add.at(self.changed[side], positions, changed)
                touched = np.unique(positions[differ(before, later.new)])
                self._stale[side][touched] = self._stale_ranks[side][touched] = True
                self._note_presence(side, touched)

    def _note_presence(self, side: int, positions: np.ndarray) -> None:
        """An id is there while it has entries. One that never had any stays while it has attributes."""
        ids, trained, described = self.ids[side], self.origin.model.sides[side].counts, self.attributes[side]
        had, gains = self._had[side][positions], self._gains[side][positions]
        present = had + gains > 0
        counts = trained.take(positions, mode="clip") * (positions < len(trained)) + gains
        self.model.sides[side].counts[positions] = np.maximum(counts, present & (gains != 0))
        if described is not None:
            present |= (had == 0) & (described.ids.find_hashes(ids.hashes[positions]) >= 0)
        ids.absent[positions] = ~present

    def _refresh(self, side: int, positions: np.ndarray | None, stale: np.ndarray, fold: Fold) -> None:
        # A copy, since `flatnonzero` counts first, and gives garbage if another thread then clears a mark.
        due = np.flatnonzero(stale.copy()) if positions is None else np.unique(positions[stale[positions]])
        changes = self.changes
        for position, own in zip(due.tolist(), changes.of_each(side, due), strict=True):
            # Taken for one id at a time, so that a long list of them holds up no single prediction.
            with self._lock:
                if stale[position]:
                    fold(side, position, own if changes is self.changes else self.changes.of(side, position))
                    stale[position] = False

    def _fold_values(self, side: int, position: int, changes: Changes) -> None:
        own, folded = (
            self.model.sides[side],
            self.origin.movers[side].moved(position, changes, self._had[side][position]),
        )
        own.factors[position], own.biases[position] = folded.vector
        own.variance[position] = folded.variance
        if side and (trained := self.origin.model.likelihood).per_column:
            usual = trained.take(np.array([min(position, self.first_new_column)]))
            set_column_likelihood(self.model.likelihood, position, folded.likelihood or usual)

    def _fold_relevance(self, side: int, position: int, changes: Changes) -> None:
        """A row is fitted to all its entries. A column's may be many, so it waits until most are new."""
        ranker, trained = self.model.ranker, self.origin.model.ranker
        assert ranker is not None and trained is not None
        lines, had = trained.embedding.side(side), self._had[side][position]
        vector = lines[position] if position < len(lines) else np.zeros_like(lines[0])
        if side:
            gained = changes.take(exist(changes.new) & ~exist(changes.old))
            others, values = gained.positions(0), gained.new
        else:
            others, values = _merged(*self.origin.entries(0, position), 0, changes)
        if len(changes.keys) and (not side or len(others) > had):
            fitted = ranker.embedding.pulls(side, History(others, ranker.signal.strength(values))).sum(axis=0)
            vector = vector + fitted if side else fitted
        ranker.embedding.side(side)[position] = vector


def _merged(
    others: np.ndarray, values: np.ndarray, side: int, changes: Changes
) -> tuple[np.ndarray, np.ndarray]:
    changed, has = changes.positions(1 - side), exist(changes.new)
    kept = ~np.isin(others, changed)
    return np.append(others[kept], changed[has]), np.append(values[kept], changes.new[has])
