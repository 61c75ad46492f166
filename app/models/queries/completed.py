"""Writing a version's completed table to a file. It runs in a child process."""

from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Row

from app.errors import Problem
from app.matrices import store
from app.matrices.downloads import grid_table
from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.table_writer import write_table
from app.models.catalog import follows_entries, load_served, version_by_id
from app.models.following.tracker import Tracker
from app.models.served import Served
from app.settings import Settings
from app.storage.database import Database
from core.entries import Entries, concatenate
from core.errors import NeedsValues
from core.model import AXES
from core.queries.completed import completed_rows
from core.version import upgraded


def write_completed(
    database: Database, settings: Settings, version_id: int, format: str, clip: bool, path: Path
) -> None:
    version = stored_version(database, version_id)
    if "factors" not in upgraded(version.manifest)["parts"]:
        raise NeedsValues("A completed table")
    if version.revision_id is None:
        detail = f"Version {version.number} was imported, so the entries of its table are not here."
        raise Problem(409, "version_imported", detail)
    served = load_current(database, settings, version)
    matrix = StoredMatrix.open(database, _revision_shown(database, served, version.revision_id))
    rows, columns = matrix.all_rows, matrix.all_columns
    if (cells := len(rows.ids) * len(columns.ids)) > settings.max_completed_cells:
        size = f"The table has {len(rows.ids)} rows and {len(columns.ids)} columns, so {cells} cells"
        raise settings.over_limit("max_completed_cells", size)
    model = served.model
    for axis in AXES:
        served.ready(axis)
    row_order, column_order = rows.upload_order(), columns.upload_order()
    layers = Layers(matrix.segments, rows, columns)
    entries = concatenate([layers.block(i, j) for i, j in BLOCKS])
    row_lines, column_lines = (np.argsort(order).astype(np.int32) for order in (row_order, column_order))
    blocks = completed_rows(
        model,
        model.rows.ids.find_hashes(rows.ids.hashes[row_order]),
        model.columns.ids.find_hashes(columns.ids.hashes[column_order]),
        Entries(row_lines[entries.rows], column_lines[entries.columns], entries.values),
        clip,
    )
    corner = matrix.revision.summary["corner"]
    table = grid_table(corner, rows.ids.texts(row_order), columns.ids.texts(column_order), blocks)
    write_table(table, format, path)


def _revision_shown(database: Database, served: Served, own: int) -> int:
    """Return the id of the version's own revision or, if it follows its matrix, of the newest."""
    with database.read() as connection:
        matrix = store.revision_by_id(connection, own).name
        return store.find_revision(connection, matrix).id if served.overlay and matrix else own


def stored_version(database: Database, version_id: int) -> Row[Any]:
    with database.read() as connection:
        version = version_by_id(connection, version_id)
    if version is None:
        raise Problem(409, "data_deleted", "The version was deleted while it was being read.")
    return version


def load_current(database: Database, settings: Settings, version: Row[Any]) -> Served:
    """Load a version in a child process, with its matrix's changes applied if it follows them."""
    served = Served(version, load_served(database, version), lambda _: None)
    if not follows_entries(version):
        return served
    tracker = Tracker(database, served, settings.cache_bytes, lambda: None)
    tracker.catch_up()
    return tracker.view
