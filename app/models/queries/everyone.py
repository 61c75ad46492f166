"""Writing every row's list to a file. It runs in a child process."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from app.matrices.readers.text.id_text import looks_like_formula
from app.matrices.writers.csv_text import id_fields, value_fields
from app.models.following.downloads import load_current
from app.models.queries.completed import stored_version
from app.models.queries.known_pairs import known_shards
from app.models.queries.lists import chosen_ranker
from app.models.queries.schemas import By
from app.settings import Settings
from app.storage.database import Database
from core.entries import Entries
from core.queries.everyone import all_lists, overlaid_lists

SCHEMA = pa.schema({"row": pa.string(), "rank": pa.int32(), "column": pa.string(), "score": pa.float32()})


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
    if format == "csv":
        with path.open("wb") as file:
            file.writelines(_csv(rows, columns, batches))
        return
    row_texts, column_texts = pa.array(rows, pa.string()), pa.array(columns, pa.string())
    with parquet.ParquetWriter(path, SCHEMA, compression="zstd") as writer:
        for batch in batches:
            fields = [
                row_texts.take(batch.rows),
                _ranks(batch),
                column_texts.take(batch.columns),
                batch.values.astype(np.float32),
            ]
            writer.write_batch(pa.record_batch(fields, schema=SCHEMA))


def _csv(rows: list[str], columns: list[str], batches: Iterable[Entries]) -> Iterator[bytes]:
    escaped = any(map(looks_like_formula, chain(rows, columns)))
    row_fields, column_fields = id_fields(rows, escaped), id_fields(columns, escaped)
    yield f"{','.join(SCHEMA.names)}\n".encode()
    for batch in batches:
        fields = (
            row_fields[batch.rows],
            _ranks(batch).tolist(),
            column_fields[batch.columns],
            value_fields(batch.values),
        )
        yield "".join(map("{},{},{},{}\n".format, *fields)).encode()


def _ranks(batch: Entries) -> np.ndarray:
    return (np.arange(len(batch.rows)) - np.searchsorted(batch.rows, batch.rows) + 1).astype(np.int32)
