"""Known cells that are hidden, to see how well they are filled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from core.table import TableField, spans_of

# With fewer cases, a field has no figures.
FEWEST = 5


@dataclass(frozen=True, eq=False)
class Cases:
    """Case k asks for the field `asked[k]` of the line `truth[k]`, given the line's other fields."""

    fields: Sequence[TableField]
    truth: np.ndarray
    asked: np.ndarray

    @staticmethod
    def among(fields: Sequence[TableField], lines: np.ndarray, hidden: np.ndarray, most: int) -> "Cases":
        """`hidden` has a flag for each line and field."""
        rows, asked = np.nonzero(hidden)
        chosen = np.random.default_rng(0).permutation(len(rows))[:most]
        return Cases(fields, lines[rows[chosen]], asked[chosen])

    @staticmethod
    def joined(parts: Sequence["Cases"]) -> "Cases":
        truth, asked = np.vstack([part.truth for part in parts]), np.hstack([part.asked for part in parts])
        return Cases(parts[0].fields, truth, asked)

    def first(self, count: int) -> "Cases":
        return Cases(self.fields, self.truth[:count], self.asked[:count])

    @cached_property
    def wanted(self) -> np.ndarray:
        """A flag for each case and column."""
        return owners_of(self.fields) == self.asked[:, None]

    @property
    def questions(self) -> np.ndarray:
        return np.where(self.wanted, np.nan, self.truth)

    @cached_property
    def places(self) -> list[tuple[np.ndarray, slice]]:
        """For each field, its cases and its columns."""
        return [(np.flatnonzero(self.asked == k), span) for k, span in enumerate(spans_of(self.fields))]

    def losses(self, estimates: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        return np.square(np.where(self.wanted, estimates - self.truth, 0) / spreads).sum(axis=1)

    def figures(self, fills: np.ndarray, plain: np.ndarray) -> list[dict[str, Any]]:
        """Each field's errors, and those of the one line `plain`. Both come from `estimates.fitted`."""
        found = []
        for k, (field, (own, span)) in enumerate(zip(self.fields, self.places, strict=True)):
            truth = self.truth[own, span]
            error, mae = _errors(field, truth, fills[own, k])
            baseline, baseline_mae = _errors(field, truth, plain[k])
            about = {"name": field.name, "kind": field.kind, "cells": len(own)}
            found.append(
                about | {"error": error, "baseline": baseline, "mae": mae, "baseline_mae": baseline_mae}
            )
        return found


def owners_of(fields: Sequence[TableField]) -> np.ndarray:
    """Each column's field."""
    return np.repeat(np.arange(len(fields)), [len(field.levels) or 1 for field in fields])


def _errors(field: TableField, truth: np.ndarray, fills: np.ndarray) -> tuple[float | None, float | None]:
    """The RMSE and the MAE; for a category, the share that is wrong."""
    if len(truth) < FEWEST:
        return None, None
    if field.levels:
        return float(np.mean(truth.argmax(axis=1) != fills)), None
    errors = fills - truth[:, 0]
    return float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).mean())
