"""From a file to the same file, filled. It runs in a child process."""

from pathlib import Path

from app.matrices.readers.context import Context
from app.matrices.readers.opening import opened
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.tables.outline import clues_of
from app.matrices.readers.tables.read import read_text_table
from app.matrices.readers.text.numbers import OtherDecimal
from app.matrices.readers.unwrap import head_of, unwrap
from app.matrices.revisions.uploads import read_limits
from app.models.catalog import load_version
from app.models.filling.fills import Filled, fill_fields
from app.models.filling.matching import match_table
from app.models.filling.options import FillOptions, FillReport
from app.models.filling.writers.columnar import write_columnar
from app.models.filling.writers.converted import write_converted
from app.models.filling.writers.delimited import write_delimited
from app.models.filling.writers.json_text import write_json
from app.models.filling.writers.original import Original
from app.models.filling.writers.workbook import FORMULAS_KEPT, write_workbook
from app.models.queries.completed import stored_version
from app.settings import Settings
from app.storage.database import Database
from core.table import fields_of
from core.version import Version

_WRITERS = {
    "delimited": write_delimited,
    "json": write_json,
    "jsonl": write_json,
    "parquet": write_columnar,
    "arrow": write_columnar,
    "xlsx": write_workbook,
}


def write_filled(
    database: Database, settings: Settings, version_id: int, file: Path, options: FillOptions, target: Path
) -> FillReport:
    return fill_file(
        load_version(database, stored_version(database, version_id)), file, options, settings, target
    )


def fill_file(
    version: Version, file: Path, options: FillOptions, settings: Settings, target: Path
) -> FillReport:
    version.served.require_values("Filling in a table")
    fields = version.filler.fields if version.filler else fields_of(version.served.columns.ids.texts())
    reading = ReadOptions.model_validate(options.model_dump(include=set(ReadOptions.model_fields)))
    context = Context(reading, read_limits(settings), {"format": None})
    try:
        unpacked = unwrap(file, target.parent, context)[0]
        with opened(unpacked, context, target.parent) as plain:
            table = read_text_table(plain, context, clues_of(reading, fields))
            matched = match_table(table, fields, context)
            filled = fill_fields(version, matched, options.interval, settings.threads)
            format = _write(filled, Original(plain, head_of(unpacked, 4), context), options.to, target)
    except OtherDecimal as other:
        return fill_file(
            version, file, options.model_copy(update={"decimal": other.decimal}), settings, target
        )
    warnings = [{"code": each["code"], "detail": each["detail"]} for each in context.warnings()]
    formulas = sum(each["count"] for each in context.warnings() if each["code"] == FORMULAS_KEPT)
    return FillReport(format, filled.count - formulas, matched.left_blank + formulas, warnings)


def _write(filled: Filled, original: Original, to: str | None, target: Path) -> str:
    """Gives the format that was written."""
    own = original.context.read_as["format"]
    format = "delimited" if to == "csv" else to or own
    if format == own:
        _WRITERS[format](filled, original, target)
    else:
        write_converted(filled, format, target)
    return format
