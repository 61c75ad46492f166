"""From a file to the same file, filled. It runs in a child process."""

from collections.abc import Sequence
from pathlib import Path

from app.matrices.readers.context import Context, Known
from app.matrices.readers.header import find_head
from app.matrices.readers.opening import opened, source_of
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.records import Records
from app.matrices.readers.unpack import head_of, unpack
from app.matrices.revisions.uploads import read_limits
from app.models.catalog import load_version
from app.models.filling.fills import Filled, draw_fields, fill_fields
from app.models.filling.matching import Matched, match_table
from app.models.filling.options import FillOptions, FillReport
from app.models.filling.writers.columnar import write_columnar
from app.models.filling.writers.converted import write_converted, write_draws
from app.models.filling.writers.delimited import write_delimited
from app.models.filling.writers.json_text import write_json
from app.models.filling.writers.original import Original
from app.models.filling.writers.workbook import FORMULAS_KEPT, has_macros, write_workbook
from app.models.queries.completed import stored_version
from app.processes.budget import require_memory
from app.settings import Settings
from app.storage.database import Database
from core.table import TableField, columns_of, fields_of
from core.version import Version

# Each cell is a Python object while it is written.
BYTES_A_DRAWN_CELL = 120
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
    context = Context(ReadOptions.of(options), read_limits(settings), Known(version.reading, fields))
    unpacked = unpack(file, target.parent, context)[0]
    with opened(unpacked, context, target.parent) as plain:
        source = source_of(plain, context)
        matched = match_table(Records(source, find_head(source)), fields, _ticks(version))
        if options.draws:
            _require_room(matched, fields, options.draws, settings)
            copies = draw_fields(version, matched, options.draws, options.seed, settings.threads)
            filled, format = copies[0], _format(context, options.to)
            write_draws(copies, format, target)
        else:
            filled = fill_fields(version, matched, options.interval, settings.threads)
            format = _write(filled, Original(plain, head_of(unpacked, 4), context), options.to, target)
    warnings = [{"code": each["code"], "detail": each["detail"]} for each in context.warnings()]
    # A formula that read a blank has its value once the workbook is opened, so it is neither filled nor
    # blank.
    kept = sum(each["count"] for each in context.warnings() if each["code"] == FORMULAS_KEPT)
    formulas = filled.count_formulas() if format in ("xlsx", "xlsm") and not options.draws else 0
    return FillReport(format, filled.count - formulas, matched.left_blank + kept, warnings)


def _require_room(matched: Matched, fields: Sequence[TableField], draws: int, settings: Settings) -> None:
    """Refuse draws that would be too large, since a small upload can ask for a large answer."""
    records = len(matched.table.lines)
    if (cells := draws * records * (len(matched.table.names) + 1)) > settings.max_completed_cells:
        raise settings.over_limit("max_completed_cells", f"{draws} draws would have {cells} cells")
    texts = draws * sum(column.nbytes for column in matched.table.columns)
    lines = 8 * records * len(columns_of(fields)) * (3 + 2 * min(draws, settings.threads))
    require_memory(settings, BYTES_A_DRAWN_CELL * cells + 5 * texts + lines, f"A table of {draws} draws")


def _format(context: Context, to: str | None) -> str:
    return "delimited" if to == "csv" else to or context.read_as["format"]


def _ticks(version: Version) -> set[str]:
    """The fields that are either ticked, with an `x` or a 1, or left blank."""
    if version.filler is None:
        return set()
    pairs = zip(version.filler.fields, version.filler.ranges.tolist(), strict=True)
    return {
        own.name
        for own, ends in pairs
        if len({*map(str.casefold, own.levels)}) == 1 or (not own.levels and ends == [1, 1])
    }


def _write(filled: Filled, original: Original, to: str | None, target: Path) -> str:
    """Gives the format that was written."""
    own, format = original.context.read_as["format"], _format(original.context, to)
    if format == own != "json" or to is None:
        _WRITERS[format](filled, original, target)
    else:
        write_converted(filled, format, target)
    return "xlsm" if format == own == "xlsx" and has_macros(original.plain) else format
