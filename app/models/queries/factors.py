"""Writing one side's factors to a file, on axes that can be read. It runs in a child process."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from app.errors import Problem
from app.matrices.table_writer import TEXT, VALUE, OutputColumn, OutputTable, write_table
from app.models.catalog import load_served
from app.models.queries.completed import stored_version
from app.settings import Settings
from app.storage.database import Database
from core.data.layout import BATCH, Factors, readable
from core.model import Model


def write_factors(
    database: Database,
    settings: Settings,
    version_id: int,
    side: str,
    limit: int | None,
    format: str,
    path: Path,
) -> None:
    """The version is read as it was trained, so that two downloads share their axes while it follows."""
    model, at = load_served(database, stored_version(database, version_id)), ("rows", "columns").index(side)
    factors = readable(_factors_of(model), (model.rows.counts, model.columns.counts))
    own, vectors, biases = model.sides[at], factors.vectors[at], factors.biases[at]
    order = np.argsort(-own.counts.astype(np.int64), kind="stable")[:limit]
    header = [
        OutputColumn("id", TEXT, own.ids.texts(order)),
        OutputColumn("entries", pa.int64()),
        OutputColumn("bias", VALUE),
        *(OutputColumn(f"factor_{k + 1}", VALUE) for k in range(factors.size)),
    ]
    batches = (
        (lines, own.counts[order[lines]], biases[order[lines]], *vectors[order[lines]].T)
        for lines in np.array_split(np.arange(len(order)), len(order) // BATCH + 1)
    )
    write_table(OutputTable(header, batches, marks_escaping=False), format, path)


def _factors_of(model: Model) -> Factors:
    """The factors that predict values or, in a model of interactions, those of its ranker's iALS."""
    if model.has_values:
        return Factors((model.rows.factors, model.columns.factors), (model.rows.biases, model.columns.biases))
    if model.ranker is None or not model.ranker.embedding.columns.shape[1]:
        detail = 'This version\'s ranker has no factors. Train with "ranking": {"algorithm": "ials"}.'
        raise Problem(422, "no_factors", detail)
    rows, columns = model.ranker.embedding.rows, model.ranker.embedding.columns
    return Factors((rows, columns), (np.zeros(len(rows), np.float32), np.zeros(len(columns), np.float32)))
