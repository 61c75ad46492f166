"""Staging attributes with a summary of their fields."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from app.matrices.attributes.store import PREFIX, Written
from app.settings import Settings
from app.storage.chunks import staging
from app.storage.database import Database
from core.attributes import Attributes, Field
from core.storing.attributes import arrays_of, field_outline

LEVELS_SHOWN = 5


@contextmanager
def written(
    database: Database,
    settings: Settings,
    attributes: Attributes,
    notes: dict[str, Any],
    report: dict[str, Any],
) -> Iterator[Written]:
    """`notes` has what the arrays cannot tell: `id_field`, `declared`, and how many ids are `unmatched`."""
    summary = notes | {
        "ids": len(attributes.ids),
        "bytes": attributes.nbytes,
        "cells": sum(len(field.codes) for field in attributes.fields if field.kind != "label"),
        "fields": [_description(field) for field in attributes.fields],
    }
    with staging(database, settings.staging_lease_seconds) as staged:
        staged.write_all(arrays_of(PREFIX, attributes))
        yield Written(staged.seal(), summary, report)


def _description(field: Field) -> dict[str, Any]:
    filled = int(np.count_nonzero(np.diff(field.starts)))
    about = field_outline(field) | {"filled": filled, "levels": len(field.levels)}
    if field.kind == "label" or not filled:
        return about
    if field.kind == "number":
        return about | {"min": float(field.numbers.min()), "max": float(field.numbers.max())}
    commonest = np.argsort(-np.bincount(field.codes), kind="stable")[:LEVELS_SHOWN]
    return about | {"commonest": [text[:100] for text in field.levels.texts(commonest)]}
