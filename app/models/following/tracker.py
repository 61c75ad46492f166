"""Keeping a version's overlay in step with its matrix. One thread at a time may call a tracker."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from sqlalchemy import Connection, select

from app.matrices import store
from app.matrices.attributes.store import StoredAttributes, attributes_of
from app.matrices.events.log import Events, LogState, find_log_state, read_events
from app.models.following.changes import changes_between, with_corrections, with_mirrors
from app.models.queries.known_pairs import known_index, stored_revision
from app.models.served import Served
from app.models.tables import versions
from app.storage.database import Database, timeline
from core.attributes import Attributes
from core.changes import Changes
from core.entries import NO_TIME
from core.ids import SHARDS
from core.queries.known import reads_observations
from core.queries.live.overlay import Overlay, TrainedState

# An overlay's changes and new ids may take this share of the cache's budget, and always this many bytes.
CACHE_SHARE, LEAST_BYTES = 0.25, 64 * 1024**2
_TIMELINE = select(timeline())


class CannotFollow(Exception):
    """The version cannot follow its matrix. The message says why, and what to do."""


class Tracker:
    """Applies a matrix's changes to a version.

    `view` is the version that answers requests. `on_progress` is called between the steps of a long read.
    """

    def __init__(
        self, database: Database, trained: Served, cache_bytes: int, on_progress: Callable[[], None]
    ) -> None:
        self.trained = self.view = trained
        self._database, self._on_progress = database, on_progress
        self._most_bytes = max(int(CACHE_SHARE * cache_bytes), LEAST_BYTES)
        self._base = TrainedState(trained.model, partial(known_index, database, trained))
        # A ranker with actions makes its values of the observations, so it needs nothing else.
        self._observes = reads_observations(trained.model)
        self._applies = not (trained.model.ranker and trained.model.ranker.signal.actions)
        self._through = 0  # The last event that the overlay has.
        self._newest_time = NO_TIME  # No entry that it has is newer.
        self._absent = 0
        with database.read() as connection:
            self._start_over(connection)

    def _start_over(self, connection: Connection) -> None:
        """Forget all state that depends on the database's ids and numbers.

        The view stays until it is rebuilt.
        """
        own = select(versions.c.revision_id).where(versions.c.bundle_id == self.trained.bundle_id)
        revision_id = connection.scalar(own)
        self._revision = None if revision_id is None else store.revision_by_id(connection, revision_id)
        self._timeline = connection.scalar(_TIMELINE)
        self._attributes: dict[int, Attributes] = {}
        # The last change and the attributes that the overlay was built for.
        self._built_for: tuple[int, ...] | None = None
        self.matrix_id = self._revision and self._revision.matrix_id
        self.matrix = self._revision and self._revision.name

    @property
    def nbytes(self) -> int:
        view, attributes = self.view, sum(own.nbytes for own in self._attributes.copy().values())
        return view.nbytes + view.overlay.nbytes + attributes if view.overlay else 0

    def apply_events(self, events: Events) -> bool:
        """Apply events, or return False if earlier ones are missing. Only late events need the database."""
        if self._built_for is None or events.timeline != self._timeline:
            return False
        if self.view.overlay is None:
            return True
        if events.after > self._through:
            return False
        if events.through > self._through:
            with self._falling_back():
                self._serve(self._with_events(self.view.overlay, events, self._through))
        return True

    def catch_up(self) -> None:
        """Read the matrix's changes from the database, and apply them."""
        with self._falling_back():
            self._read()

    def _read(self) -> None:
        if self.trained.revision_id is None:
            raise CannotFollow("It was imported, so it has no matrix. Train a new version.")
        with self._database.read() as connection:
            # While a restore is under way, the version may be missing for a moment.
            if self._revision is None or connection.scalar(_TIMELINE) != self._timeline:
                self._start_over(connection)
            if self._revision is None:
                raise CannotFollow("It is no longer stored.")
            state = self.matrix_id and find_log_state(connection, self.matrix_id)
            if not state:
                raise CannotFollow("Its matrix has been deleted. Train a new version.")
            stored = attributes_of(connection, state.id)
            wanted = (state.last_change, *sorted(own.id for own in stored.values()))
            if wanted == self._built_for and self.view.overlay is None:
                return
            events = read_events(connection, state, self._through) if wanted == self._built_for else None
            newest = None if events else self._newest(connection, state)
        if events:
            self.apply_events(events)
        elif newest:
            with self._falling_back():
                self._rebuild(*newest, stored.get("rows"), stored.get("columns"))
            self._built_for = wanted

    def _newest(self, connection: Connection, state: LogState) -> tuple[store.Revision, Events]:
        newest = store.find_revision(connection, self.matrix or "")
        events = read_events(connection, state, newest.events_through)
        assert events is not None, "the log keeps what no revision has"
        return newest, events

    def _rebuild(self, newest: store.Revision, events: Events, *stored: StoredAttributes | None) -> None:
        """Build a new overlay from the trained model, so that no trace stays of an id that was removed."""
        assert self._revision is not None
        if newest.kind != self._revision.kind:
            raise CannotFollow(f"Its matrix now holds {newest.kind}. Train a new version.")
        if newest.symmetric != self._revision.symmetric:
            raise CannotFollow("Whether its matrix is symmetric has changed. Train a new version.")
        for shard in range(SHARDS):
            self._base.index(0, shard)
            self._on_progress()
        self._attributes = {
            own.id: self._attributes.get(own.id) or own.load(self._database) for own in stored if own
        }
        rows, columns = (self._attributes[own.id] if own else None for own in stored)
        overlay = Overlay(self._base, (rows, columns))
        overlay.lacks_entries = bool(np.sum(self._base.counts[0]) < self._revision.entries)
        # A version that was split by time may lack some of its revision's ids. They are folded in too.
        lacks_ids = overlay.lacks_entries and "cuts" in self.trained.manifest
        self._newest_time = (newest.summary.get("times") or [NO_TIME])[-1]
        trained = stored_revision(self._database, self.trained)
        for ids, changes in changes_between(trained, newest.id, lacks_ids) if self._applies else ():
            overlay = self._within_budget(overlay.apply(ids, changes))
            self._on_progress()
        for ids, changes in changes_between(trained, newest.id, lacks_ids, True) if self._observes else ():
            overlay = self._within_budget(overlay.observe(ids, changes))
            self._on_progress()
        self._serve(self._with_events(overlay, events, events.after))

    def _with_events(self, overlay: Overlay, events: Events, after: int) -> Overlay:
        assert self._revision is not None
        if entries := events.entries[after - events.after :]:
            entries = with_mirrors(entries) if self._revision.symmetric else entries
            ids, changes = observed = Changes.from_events(entries)
            if self._revision.kind != "interactions":
                trained = stored_revision(self._database, self.trained)
                if len(corrected := with_corrections(entries, self._newest_time, overlay, trained)) > len(
                    entries
                ):
                    ids, changes = Changes.from_events(corrected)
            if self._applies:
                overlay = overlay.apply(
                    ids, changes, "sum" if self._revision.kind == "interactions" else "last"
                )
            overlay = self._within_budget(overlay.observe(*observed) if self._observes else overlay)
            self._newest_time = max(self._newest_time, int(changes.times.max()))
        self._through = events.through
        return overlay

    def _within_budget(self, overlay: Overlay) -> Overlay:
        if overlay.grown_bytes > self._most_bytes:
            raise CannotFollow(
                "Its matrix has changed by more than memory allows. Update it, or raise A2BAS_CACHE_BYTES."
            )
        return overlay

    def _serve(self, overlay: Overlay) -> None:
        """Answer from this overlay.

        If its ids have changed it gets a new view, since a view caches data about ids.
        """
        absent = sum(int(np.count_nonzero(ids.absent)) for ids in overlay.ids)
        if overlay is not self.view.overlay or absent != self._absent:
            self.view, self._absent = self.trained.overlaid(overlay), absent

    @contextmanager
    def _falling_back(self) -> Iterator[None]:
        """If the matrix cannot be followed, answer from the trained version alone, with a warning."""
        try:
            yield
        except CannotFollow as reason:
            detail = f"Version {self.trained.number} answers alone, without newer entries. {reason}"
            self.view, self._attributes = self.trained.warning("cannot_follow", detail), {}
