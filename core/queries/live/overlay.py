"""The overlay: a working copy of a model with its matrix's later changes, which queries read as a model.

One thread applies changes, which only marks the vectors of their ids as stale. A reader calls `ready` for the
ids that it is about to use, and the stale ones are refitted then.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from core.attributes import BothSides
from core.changes import NO_CHANGES, Changes, Rule, collapse, has_value, merge
from core.entries import Entries, concatenate, contains, pair_keys, take
from core.history import History
from core.ids import SHARD_SHIFT, SHARDS, Ids, hash_ids
from core.levels import PairLevels
from core.model import Model
from core.observations import keys_of, since_removal
from core.queries.cold_start import attribute_only
from core.queries.known import EntryIndex
from core.queries.live.observed import NO_CHANGED_HISTORIES
from core.queries.live.updates import NO_CHANGED_PAIRS, ChangedPairs, VectorUpdater, differ, recounted
from core.queries.live.working_copy import LiveIds, set_column_likelihood, working_copy

# Refits the vector of one id, given its side, its position and its changed pairs.
Refit = Callable[[int, int, ChangedPairs], None]
LEAST_SPARE = 64


@dataclass(frozen=True, eq=False)
class TrainedState:
    """What an overlay starts from: a trained model, and the entries of its revision."""

    model: Model
    # Returns an index of the entries of a side's shard. The rows' indexes must already be loaded.
    index: Callable[[int, int], EntryIndex]

    @cached_property
    def counts(self) -> list[np.ndarray]:
        """Each id's entries in the revision, those that were held out included."""
        rows, columns = (np.zeros(len(side.ids), np.int64) for side in self.model.sides)
        for known in {id(own): own for own in (self.index(0, k) for k in range(SHARDS))}.values():
            rows[known.first :][: len(known.starts) - 1] = np.diff(known.starts)
            columns += np.bincount(known.others, minlength=len(columns))
        return [rows, columns]

    @cached_property
    def guessed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each side's ids whose vectors come from their attributes alone."""
        return attribute_only(self.model.rows), attribute_only(self.model.columns)

    @cached_property
    def updaters(self) -> tuple[VectorUpdater, VectorUpdater]:
        return VectorUpdater(self.model, 0), VectorUpdater(self.model, 1)

    def entries(self, side: int, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one id's entries, as positions on the other side and values."""
        hashes = self.model.sides[side].ids.hashes
        if position >= len(hashes):
            return np.empty(0, np.int32), np.empty(0, np.float32)
        others, values = self.index(side, int(hashes[position]) >> SHARD_SHIFT).of(position)
        assert values is not None
        return others, values

    def values(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return each pair's value, or NaN if it has none. The rows must ascend."""
        values = np.full(len(rows), np.nan, np.float32)
        ends = np.searchsorted(rows, self.model.rows.ids.shard_starts)
        for shard in np.flatnonzero(np.diff(ends)).tolist():
            own = slice(ends[shard], ends[shard + 1])
            values[own] = self.index(0, shard).values_at(rows[own], columns[own])
        return values

    def observations(self, rows: np.ndarray) -> Changes:
        """Return the observations of some rows, which must ascend."""
        ends = np.searchsorted(rows, self.model.rows.ids.shard_starts)
        shards = np.flatnonzero(np.diff(ends)).tolist()
        return concatenate(
            [NO_CHANGES, *(self.index(0, k).observations(rows[ends[k] : ends[k + 1]]) for k in shards)]
        )


class Overlay:
    """A model with the changes to its matrix applied.

    `model` is the working copy and `ids` has its current ids. `changes` has the pairs whose values
    differ from `base`, and `observed` those whose observations do, if the ranker reads them.
    """

    def __init__(self, base: TrainedState, attributes: BothSides, spares: tuple[int, int] = (0, 0)) -> None:
        """`attributes` are the matrix's current ones. `spares` is each side's capacity for new ids."""
        self.base, self.attributes, self.changes = base, attributes, NO_CHANGED_PAIRS
        self.observed = NO_CHANGED_HISTORIES
        # At least one position is always free, so that position -1 is absent.
        spares = spares[0] + LEAST_SPARE, spares[1] + LEAST_SPARE
        self.model = working_copy(base.model, spares, base.guessed)
        self.ids = [side.ids for side in self.model.sides if isinstance(side.ids, LiveIds)]
        # Whether the matrix has entries that it does not hold, such as outliers.
        self.lacks_entries = False
        self.first_new_column = len(base.model.columns.ids)
        self._base_counts = [
            np.pad(counts, (0, spare)) for counts, spare in zip(base.counts, spares, strict=True)
        ]
        # For each id: the net number of entries that it has gained, and how many of its pairs have changed.
        self._gains, self.changed = ([np.zeros(len(ids), np.int32) for ids in self.ids] for _ in range(2))
        # Whether each id's vector for values, and its vector for relevance, need refitting.
        self._stale, self._stale_ranks = ([np.zeros(len(ids), bool) for ids in self.ids] for _ in range(2))
        # How many batches of changes were recorded, and how many of them the popularity includes.
        self._recorded = self._counted = 0
        self._lock = threading.Lock()
        for side, guessed in enumerate(base.guessed):
            self._note_presence(side, guessed)

    @property
    def nbytes(self) -> int:
        return self.model.nbytes + self.changes.nbytes + self.observed.nbytes + 18 * sum(map(len, self.ids))

    @property
    def grown_bytes(self) -> int:
        """The memory that the changes and the new ids take."""
        return self.model.nbytes - self.base.model.nbytes + self.changes.nbytes + self.observed.nbytes

    def apply(self, ids: tuple[Ids, Ids], changes: Changes, rule: Rule = "last") -> "Overlay":
        """Apply changes, whose positions are among `ids`. A pair whose value is an outlier stays as trained.

        Returns this overlay or, if it has too few spare positions for the new ids, a larger copy. It keeps
        no times for trained entries, so only "last" and "sum" give what the matrix itself holds.
        """
        overlay, known = self._placed(ids, changes)
        new = collapse([known], rule)
        keys, trained = pair_keys(new.rows, new.columns), self.base.values(new.rows, new.columns)
        values = new.values
        if rule == "sum":
            current = Entries(new.rows, new.columns, self.changes.values_now(keys, trained))
            values = merge(Changes.of(current), new, rule).values
        else:
            is_inside = self.base.model.fences.admit(values, overlay.ids[1], new.columns)
            if (is_outlier := ~is_inside & has_value(values)).any():
                overlay.lacks_entries, values = True, np.where(is_outlier, trained, values)
        overlay._record(ChangedPairs(keys, trained, values, new.times))
        return overlay

    def observe(self, ids: tuple[Ids, Ids], changes: Changes) -> "Overlay":
        """Add observations and removals, for a model that `reads_observations`. Returns as `apply` does.

        For a ranker with actions this sets the pairs' values too, so `apply` is not needed.
        """
        overlay, known = self._placed(ids, changes)
        is_inside = self.base.model.fences.admit(known.values, overlay.ids[1], known.columns)
        known = take(known, is_inside | ~has_value(known.values))
        pairs, trained = collapse([known]), self.base.observations(np.unique(known.rows))
        keys = keys_of(pairs)
        overlay.observed, now = overlay.observed.followed_by(
            known, take(trained, contains(keys, keys_of(trained)))
        )
        if self.model.levels:
            overlay._relevel(pairs, now)
        if (ranker := self.base.model.ranker) and ranker.signal.actions:
            entries = ranker.signal.actions.combine(now)
            values, places = np.full(len(keys), np.nan, np.float32), np.searchsorted(keys, keys_of(entries))
            values[places], pairs.times[places] = entries.values, entries.times
            overlay._record(
                ChangedPairs(keys, self.base.values(pairs.rows, pairs.columns), values, pairs.times)
            )
        return overlay

    def _relevel(self, pairs: Changes, observed: Changes) -> None:
        """Work out the levels of some pairs from all their observations. A pair with none has no level."""
        # The guesses are the trained factors', so that the order of changes does not matter.
        levels, keys = self.model.levels, self.model.level_keys(pairs.rows, pairs.columns)
        found = levels.of_series(*self.model.series(observed, self.base.model))
        gone = np.setdiff1d(keys, found.keys)
        none = PairLevels(gone, *np.full((2, len(gone)), np.nan, np.float32))
        levels.later = levels.later.followed_by(concatenate([found, none]))

    def _placed(self, ids: tuple[Ids, Ids], changes: Changes) -> "tuple[Overlay, Changes]":
        """Give positions to the new ids. Returns an overlay with room for them, and the changes in those."""
        used, is_entry = (changes.rows, changes.columns), has_value(changes.values)
        new_ids = [self._new_ids(side, ids[side], used[side][is_entry]) for side in (0, 1)]
        overlay = self._with_capacity_for(new_ids)
        for own, texts in zip(overlay.ids, new_ids, strict=True):
            own.add(texts)
        rows, columns = (overlay.ids[side].positions_of(ids[side].hashes)[used[side]] for side in (0, 1))
        # An id that still has no position occurs only in removals, which then have nothing to remove.
        placed = changes._replace(rows=rows.astype(np.int32), columns=columns.astype(np.int32))
        return overlay, take(placed, (rows >= 0) & (columns >= 0))

    def may_have(self, rows: Sequence[str], columns: Sequence[str]) -> np.ndarray:
        """Whether the matrix may have an entry for each of these pairs."""
        if self.lacks_entries:
            return np.ones(len(rows), bool)
        places = [
            ids.positions_of(hash_ids(texts)) for ids, texts in zip(self.ids, (rows, columns), strict=True)
        ]
        positions_of = np.flatnonzero(np.minimum(*places) >= 0)
        positions_of = positions_of[np.argsort(places[0][positions_of])]
        found, positions = np.zeros(len(rows), bool), (places[0][positions_of], places[1][positions_of])
        found[positions_of] = has_value(
            self.changes.values_now(pair_keys(*positions), self.base.values(*positions))
        )
        return found

    def ready(self, side: int, positions: np.ndarray | None = None) -> None:
        """Refit the stale vectors for values at these positions, or at all positions."""
        if self.model.has_values:
            self._refresh(side, positions, self._stale[side], self._refit_values)

    def ready_pair(self, row: int, column: int) -> bool:
        """Like `ready`, for one prediction. Returns whether the row has changed or the column is new."""
        if self._stale[0][row]:
            self.ready(0, np.array([row]))
        if self._stale[1][column]:
            self.ready(1, np.array([column]))
        return self.changed[0].item(row) > 0 or column >= self.first_new_column

    def ready_ranker(self, side: int, positions: np.ndarray | None = None) -> Model:
        """Like `ready`, for the ranker's vectors. Returns the model, with its popularity up to date too."""
        ranker = self.base.model.ranker
        assert ranker is not None and self.model.ranker is not None
        if ranker.embedding.rows.shape[1]:
            self._refresh(side, positions, self._stale_ranks[side], self._refit_relevance)
        with self._lock:
            if self._counted != self._recorded:
                self.model = replace(
                    self.model, ranker=recounted(self.model.ranker, ranker, self.changes, self._base_counts)
                )
                self._counted = self._recorded
        return self.model

    def known(self, side: int, position: int) -> EntryIndex:
        """Return an id's current entries."""
        others, values = self.base.entries(side, position)
        if self.changed[side][position]:
            others, values = _current_entries(others, values, side, self.changes.of(side, position))
        index = EntryIndex(position, np.array([0, len(others)]), others, values)
        if side or not (self.model.ranker and self.model.ranker.reads_order):
            return index
        observed = since_removal(
            [self.base.observations(np.array([position])), self.observed.of_row(position)]
        )
        # Another thread may have recorded a pair's observations and not yet its value.
        is_usable = has_value(observed.values) & np.isin(observed.columns, others)
        return replace(index, observed=take(observed, is_usable))

    def later(self, position: int) -> Changes:
        """Return a row's observations that are from other times than any that it was trained with."""
        observed, trained = self.observed.of_row(position), self.base.observations(np.array([position]))
        return take(observed, has_value(observed.values) & ~np.isin(observed.times, trained.times))

    def _new_ids(self, side: int, ids: Ids, used: np.ndarray) -> list[str]:
        used = np.unique(used)
        return ids.texts(used[self.ids[side].positions_of(ids.hashes[used]) < 0])

    def _with_capacity_for(self, new: list[list[str]]) -> "Overlay":
        if all(len(texts) < ids.spare for ids, texts in zip(self.ids, new, strict=True)):
            return self
        rows, columns = (2 * (len(ids.new) + len(texts)) for ids, texts in zip(self.ids, new, strict=True))
        larger = Overlay(self.base, self.attributes, (rows, columns))
        for own, ids in zip(larger.ids, self.ids, strict=True):
            own.add(ids.new)
        larger.lacks_entries, larger.observed = self.lacks_entries, self.observed
        larger.model.levels.later = self.model.levels.later
        larger._record(self.changes)
        return larger

    def _record(self, later: ChangedPairs) -> None:
        """Record changed pairs, update their ids' counts, and mark those ids' vectors as stale."""
        before, changes = self.changes.values_now(later.keys, later.old), self.changes.followed_by(later)
        gains = has_value(later.new).astype(np.int32) - has_value(before)
        changed = differ(later.old, later.new).astype(np.int32) - differ(later.old, before)
        with self._lock:
            self.changes, self._recorded = changes, self._recorded + 1
            for side in (0, 1):
                positions = later.positions(side)
                np.add.at(self._gains[side], positions, gains)
                np.add.at(self.changed[side], positions, changed)
                touched = np.unique(positions[differ(before, later.new)])
                self._stale[side][touched] = self._stale_ranks[side][touched] = True
                self._note_presence(side, touched)

    def _note_presence(self, side: int, positions: np.ndarray) -> None:
        """Update which ids are absent.

        An id is present if it has entries, or has attributes and never had entries.
        """
        ids, trained, described = self.ids[side], self.base.model.sides[side].counts, self.attributes[side]
        had, gains = self._base_counts[side][positions], self._gains[side][positions]
        present = had + gains > 0
        counts = trained.take(positions, mode="clip") * (positions < len(trained)) + gains
        self.model.sides[side].counts[positions] = np.maximum(counts, present & (gains != 0))
        if described is not None:
            present |= (had == 0) & (described.ids.find_hashes(ids.hashes[positions]) >= 0)
        ids.absent[positions] = ~present

    def _refresh(self, side: int, positions: np.ndarray | None, stale: np.ndarray, refit: Refit) -> None:
        # A copy, since `flatnonzero` counts first, and gives garbage if another thread then clears a mark.
        due = np.flatnonzero(stale.copy()) if positions is None else np.unique(positions[stale[positions]])
        changes = self.changes
        for position, own in zip(due.tolist(), changes.of_each(side, due), strict=True):
            # Taken for one id at a time, so that a long list of them holds up no single prediction.
            with self._lock:
                if stale[position]:
                    refit(side, position, own if changes is self.changes else self.changes.of(side, position))
                    stale[position] = False

    def _refit_values(self, side: int, position: int, changes: ChangedPairs) -> None:
        own, folded = (
            self.model.sides[side],
            self.base.updaters[side].updated(position, changes, self._base_counts[side][position]),
        )
        own.factors[position], own.biases[position] = folded.vector
        own.variance[position] = folded.variance
        if side and (trained := self.base.model.likelihood).per_column:
            usual = trained.take(np.array([min(position, self.first_new_column)]))
            set_column_likelihood(self.model.likelihood, position, folded.likelihood or usual)

    def _refit_relevance(self, side: int, position: int, changes: ChangedPairs) -> None:
        """Refit a row to all its entries.

        A column may have very many, so it is refitted only once most are new.
        """
        ranker, trained = self.model.ranker, self.base.model.ranker
        assert ranker is not None and trained is not None
        lines, had = trained.embedding.side(side), self._base_counts[side][position]
        vector = lines[position] if position < len(lines) else np.zeros_like(lines[0])
        if side:
            gained = take(changes, has_value(changes.new) & ~has_value(changes.old))
            others, values = gained.positions(0), gained.new
        else:
            others, values = _current_entries(*self.base.entries(0, position), 0, changes)
        if len(changes.keys) and (not side or len(others) > had):
            fitted = ranker.embedding.contributions(
                side, History(others, ranker.signal.strength(values))
            ).sum(axis=0)
            vector = vector + fitted if side else fitted
        ranker.embedding.side(side)[position] = vector


def _current_entries(
    others: np.ndarray, values: np.ndarray, side: int, changes: ChangedPairs
) -> tuple[np.ndarray, np.ndarray]:
    """Apply one id's changed pairs to its trained entries."""
    changed, has = changes.positions(1 - side), has_value(changes.new)
    kept = ~np.isin(others, changed)
    return np.append(others[kept], changed[has]), np.append(values[kept], changes.new[has])
