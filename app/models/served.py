"""A version in memory, as it was trained or with an overlay of what its matrix has gained and lost since."""

import copy
import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from sqlalchemy import Row

from core.model import AXES, Axis, Model, Side
from core.queries.cold_start import attribute_only
from core.queries.live.overlay import Overlay

Derived = TypeVar("Derived")


class Served:
    """A loaded version. A request gets it from the cache once, so no answer can mix two versions."""

    def __init__(self, row: Row[Any], model: Model, on_growth: Callable[["Served"], None]) -> None:
        self.id: int = row.id
        self.name: str = row.model
        self.number: int = row.number
        self.manifest: dict[str, Any] = row.manifest
        self.revision_id: int | None = row.revision_id
        self.bundle_id: int = row.bundle_id
        self.arrays: list[str] = row.arrays
        self.model = model
        self.nbytes: int = model.nbytes
        self.last_used = 0
        self.overlay: Overlay | None = None
        # These are added to every answer from this version.
        self.warnings: list[dict[str, str]] = []
        self.on_growth = on_growth
        self._trained: Served | None = None
        self._derived: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    @property
    def trained(self) -> "Served":
        """The version with no overlay."""
        return self._trained or self

    def overlaid(self, overlay: Overlay) -> "Served":
        """A view that answers from the overlay. Its `nbytes` counts only what is later derived from it."""
        view = copy.copy(self)
        view._trained, view.overlay, view.model = self, overlay, overlay.model
        view._derived, view._locks, view.nbytes = {}, {}, 0
        return view

    def warning(self, code: str, detail: str) -> "Served":
        """A view that adds this warning to every answer."""
        view = copy.copy(self)
        view._trained, view.warnings = self.trained, [{"code": code, "detail": detail}]
        return view

    def derived(self, key: Hashable, build: Callable[[], Derived]) -> Derived:
        """Build something from this version once, such as an index, and count its bytes in the cache."""
        if self._trained and not self.overlay:
            return self._trained.derived(key, build)
        if key not in self._derived:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._derived:
                    self._derived[key] = built = build()
                    self.nbytes += getattr(built, "nbytes", 0)
                    self.on_growth(self.trained)
        return self._derived[key]

    def attribute_only(self, axis: Axis) -> np.ndarray:
        """The positions of the ids that have attributes and no entries."""
        trained, side = self.trained, AXES.index(axis)
        found = trained.derived(("attribute only", axis), lambda: attribute_only(trained.model.sides[side]))
        return found[self.model.sides[side].counts[found] == 0] if self.overlay else found

    def current_side(self, axis: Axis) -> Side:
        """The side that `where` and `include` read. With an overlay, it has the matrix's attributes."""
        side = self.model.sides[number := AXES.index(axis)]
        return replace(side, attributes=self.overlay.attributes[number]) if self.overlay else side

    def absent(self, axis: Axis) -> np.ndarray | None:
        """A mask of the overlay's positions that are unused or were removed, which no list may hold."""
        return self.overlay.ids[AXES.index(axis)].absent if self.overlay else None

    def has_changed(self, axis: Axis, position: int) -> bool:
        return self.overlay is not None and bool(self.overlay.changed[AXES.index(axis)][position])

    def ready(self, axis: Axis, positions: np.ndarray | None = None) -> None:
        """Fold in any pending changes to these positions, or to all. Call it before reading their factors."""
        if self.overlay:
            self.overlay.ready(AXES.index(axis), positions)

    def ready_ranker(self, axis: Axis) -> None:
        """Fold any pending changes into the ranker. Call it before listing this side by relevance."""
        if self.overlay:
            self.model = self.overlay.ready_ranker(AXES.index(axis))
