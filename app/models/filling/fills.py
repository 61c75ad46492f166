"""What goes into a table's blanks, and into the fields that `interval` adds."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import clean_id
from app.matrices.readers.records import Records
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.table_writer import value_fields
from app.models.filling.matching import Column, Matched
from core.filling.draws import Imputer
from core.filling.estimates import Fills, fill, fitted_numbers, plain_filler
from core.filling.neighbours import adjustments
from core.table import Filler, columns_of, spans_of
from core.version import Version

BATCH_CELLS = 1 << 18


@dataclass(frozen=True)
class Cells:
    """A text for each record, or null where its cell stays. Numbers are spelled with a point."""

    texts: pa.Array
    are_numbers: bool


@dataclass(frozen=True)
class Filled:
    table: Records
    # By the position of their field, and by the name of a new one.
    fills: dict[int, Cells]
    added: dict[str, Cells]
    columns: dict[int, Column]

    @property
    def count(self) -> int:
        return sum(len(own.texts) - own.texts.null_count for own in self.fills.values())

    def count_formulas(self) -> int:
        """How many of the fills are for formulas and merged cells, which a workbook keeps."""
        records = {
            line: number
            for number, line in enumerate(self.table.lines.tolist() if self.table.formulas else ())
        }
        places = (
            (records[line], at) for line, at in self.table.formulas if line in records and at in self.fills
        )
        return sum(self.fills[at].texts[number].is_valid for number, at in places)

    def by_record(self) -> Iterator[tuple[int, list[tuple[int, str]], list[str]]]:
        """Each record that changes: its number, the position and text of each fill, and its added cells."""
        places = list(self.fills)
        columns = [own.texts for own in (*self.fills.values(), *self.added.values())]
        step = max(64, BATCH_CELLS // len(columns))
        for start in range(0, len(self.table.lines), step):
            records = zip(*(column.slice(start, step).to_pylist() for column in columns), strict=True)
            for number, cells in enumerate(records, start):
                fills = [(at, text) for at, text in zip(places, cells, strict=False) if text is not None]
                if fills or self.added:
                    yield number, fills, [text or "" for text in cells[len(places) :]]


def fill_fields(version: Version, matched: Matched, level: float | None, threads: int) -> Filled:
    columns, table, filler = matched.columns, matched.table, _filler_of(version, matched)
    places = {field.name: k for k, field in enumerate(filler.fields)}
    records = np.flatnonzero(np.logical_or.reduce([np.isnan(own.values) for own in columns.values()]))
    found = _estimate(version, filler, matched, records, level, threads)
    fills, added = {}, dict[str, Cells]()
    for at, column in columns.items():
        field, k, blanks = column.field, places[column.field.name], np.isnan(column.values)
        values, lower, upper = (own[blanks[records], k] for own in found)
        if not field.levels:
            hidden = partial(_estimate_hidden, version, filler, matched, at, threads)
            values, lower, upper = _with_neighbours(
                filler, k, column, matched, hidden, Fills(values, lower, upper)
            )
        fills[at] = _cells(column, values, int(filler.decimals[k]))
        if level is not None:
            added |= _bounds(column, lower, upper, int(filler.decimals[k]))
    if clash := added.keys() & set(table.names):
        detail = (
            f"`interval` would add {shown(min(clash))}, which the table has already. Rename or remove it."
        )
        raise Refusal("repeated_field", detail)
    return Filled(table, fills, added, columns)


def draw_fields(version: Version, matched: Matched, draws: int, seed: int, threads: int) -> list[Filled]:
    """Fill so many copies of the table with random draws."""
    filler = _filler_of(version, matched)
    places = {field.name: k for k, field in enumerate(filler.fields)}
    imputer = Imputer.of(version.served, filler, _lines(filler, matched, np.arange(len(matched.table.lines))))

    def copy(number: int) -> Filled:
        values, fills = imputer.draw(seed, number), {}
        for at, column in matched.columns.items():
            k = places[column.field.name]
            fills[at] = _cells(column, values[np.isnan(column.values), k], int(filler.decimals[k]))
        return Filled(matched.table, fills, {}, matched.columns)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(copy, range(draws)))


def _filler_of(version: Version, matched: Matched) -> Filler:
    return version.filler or plain_filler(
        version.served, {c.field: c.values for c in matched.columns.values()}
    )


def _cells(column: Column, values: np.ndarray, decimals: int) -> Cells:
    """Spell the fills of a field's blanks."""
    levels, (before, after), blanks = column.field.levels, column.unit, np.isnan(column.values)
    if levels:
        texts = [levels[int(code)] for code in values]
    else:
        texts = [before + text + after for text in _spelled(values, decimals)]
    # Codes such as 10 and 70 are levels, and are written as the numbers that they were.
    are_numbers = not before + after and all(re.fullmatch(r"0|-?[1-9]\d{0,14}", own) for own in levels)
    return Cells(_among(pa.nulls(len(blanks), pa.string()), blanks, texts), are_numbers)


def _lines(filler: Filler, matched: Matched, records: np.ndarray) -> np.ndarray:
    """These records, with a value or NaN for each of the filler's columns."""
    spans = dict(zip(filler.fields, spans_of(filler.fields), strict=True))
    lines = np.full((len(records), spans[filler.fields[-1]].stop), np.nan)
    for column in matched.columns.values():
        values = column.values[records, None]
        cells = values == np.arange(len(column.field.levels)) if column.field.levels else values
        lines[:, spans[column.field]] = np.where(np.isfinite(values), cells, np.nan)
    return lines


def _estimate(
    version: Version, filler: Filler, matched: Matched, records: np.ndarray, level: float | None, threads: int
) -> Fills:
    model, width, rows = version.served, len(columns_of(filler.fields)), np.full(len(matched.table.lines), -1)
    if matched.id_field is not None and not filler.mixtures:
        rows = model.rows.ids.lookup(list(map(clean_id, matched.table.columns[matched.id_field].to_pylist())))

    def estimate(batch: np.ndarray) -> Fills:
        return fill(model, filler, _lines(filler, matched, batch), level, rows[batch])

    with ThreadPoolExecutor(threads if filler.mixtures else 1) as pool:
        parts = list(pool.map(estimate, np.array_split(records, len(records) * width // BATCH_CELLS + 1)))
    if level is None:
        return Fills(*[np.vstack([part.values for part in parts])] * 3)
    return Fills(*map(np.vstack, zip(*parts, strict=True)))


def _estimate_hidden(
    version: Version, filler: Filler, matched: Matched, at: int, threads: int, records: np.ndarray
) -> np.ndarray:
    """The estimates for known cells of the field at `at`, as if they were blank and their lines were new."""
    own = matched.columns[at]
    columns = matched.columns | {at: replace(own, values=np.full(len(own.values), np.nan))}
    found = _estimate(
        version, filler, replace(matched, columns=columns, id_field=None), records, None, threads
    )
    return found.values[:, filler.fields.index(own.field)]


def _with_neighbours(
    filler: Filler,
    k: int,
    column: Column,
    matched: Matched,
    hidden: Callable[[np.ndarray], np.ndarray],
    found: Fills,
) -> Fills:
    """Move the fills of a number towards the records before and after them, where that is shown to help."""
    values, lower, upper = (own.copy() for own in found)
    for lines, targets, weight, shrink in adjustments(column.values, matched.orders, hidden):
        own = np.searchsorted(np.flatnonzero(np.isnan(column.values)), lines)
        moved, half = values[own] + weight * (targets - values[own]), shrink * (upper[own] - lower[own]) / 2
        values[own], lower[own], upper[own] = (
            fitted_numbers(filler, k, moved + sign * half) for sign in (0, -1, 1)
        )
    return Fills(values, lower, upper)


def _bounds(column: Column, lower: np.ndarray, upper: np.ndarray, decimals: int) -> dict[str, Cells]:
    """A known number is its own bounds, and a known level is certain."""
    name, blanks = column.field.name, np.isnan(column.values)
    if column.field.levels:
        return {
            f"{name}_probability": Cells(
                _among(pa.repeat("1", len(blanks)), blanks, _spelled(lower, 3)), True
            )
        }
    known = column.spelled
    return {
        f"{name}_{side}": Cells(_among(known, blanks, _spelled(bounds, decimals)), True)
        for side, bounds in (("lower", lower), ("upper", upper))
    }


def _spelled(values: np.ndarray, decimals: int) -> list[str]:
    return (
        list(map(f"{{:.{decimals}f}}".format, values.tolist()))
        if decimals >= 0
        else value_fields(values).tolist()
    )


def _among(others: pa.Array, blanks: np.ndarray, texts: list[str]) -> pa.Array:
    return pc.replace_with_mask(others, blanks, pa.array(texts, pa.string()))
