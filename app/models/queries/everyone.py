"""Writing every row's list to a file. It runs in a child process."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from app.matrices.table_writer import TEXT, VALUE, OutputColumn, OutputTable, write_table
from app.models.queries.answers import chosen_ranker
from app.models.queries.completed import load_current, stored_version
from app.models.queries.known_pairs import known_shards
from app.models.queries.schemas import By
from app.settings import Settings
from app.storage.database import Database
from core.entries import Entries
from core.queries.batch_lists import all_lists, overlaid_lists


def write_lists(
    database: Database, settings: Settings, version_id: int, n: int, format: str, by: By | None, path: Path
) -> None:
    version = stored_version(database, version_id)
    served = load_current(database, settings, version)
    model = served.model
    rows, columns = model.rows.ids.texts(), model.columns.ids.texts()
    if (lines := len(rows) * min(n, len(columns))) > settings.max_completed_cells:
        raise settings.over_limit(
            "max_completed_cells", f"The lists of {len(rows)} rows would have {lines} lines"
        )
    by_relevance = chosen_ranker(model, by) is not None
    if served.overlay:
        batches = overlaid_lists(served.overlay, n, by_relevance, settings.threads)
    else:
        batches = all_lists(model, known_shards(database, version, model), n, by_relevance, settings.threads)
    header = [
        OutputColumn("row", TEXT, rows),
        OutputColumn("rank", pa.int32()),
        OutputColumn("column", TEXT, columns),
        OutputColumn("score", VALUE),
    ]
    arrays = ((each.rows, _ranks(each), each.columns, each.values.astype(np.float32)) for each in batches)
    write_table(OutputTable(header, arrays, marks_escaping=False), format, path)


def _ranks(batch: Entries) -> np.ndarray:
    """Return each entry's rank in its row's list, from 1. The batch is sorted by row."""
    return (np.arange(len(batch.rows)) - np.searchsorted(batch.rows, batch.rows) + 1).astype(np.int32)
