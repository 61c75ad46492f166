"""Arrow types whose stored form is not the text that people know them by: UUIDs and pandas' periods."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from uuid import UUID

import numpy as np
import pyarrow as pa

Spell = Callable[[pa.Array], pa.Array]

_TEXT = pa.dictionary(pa.int32(), pa.string())
# NumPy's unit for each frequency, under its present names and its older ones.
_UNITS = {
    name: unit
    for unit, names in {
        "Y": "Y A",
        "M": "M",
        "D": "D",
        "h": "h H",
        "m": "min T",
        "s": "s S",
        "ms": "ms L",
        "us": "us U",
        "ns": "ns N",
    }.items()
    for name in names.split()
}
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]


def as_usual_text(
    schema: pa.Schema, batches: Iterator[pa.RecordBatch]
) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    spellers = {at: spell for at, field in enumerate(schema) if (spell := _speller(field))}
    if not spellers:
        return schema, batches
    for at in spellers:
        schema = schema.set(at, pa.field(schema.field(at).name, _TEXT))

    def spelt(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = batch.columns
        for at, spell in spellers.items():
            coded = getattr(columns[at], "storage", columns[at]).dictionary_encode()
            columns[at] = pa.DictionaryArray.from_arrays(coded.indices, spell(coded.dictionary))
        return pa.RecordBatch.from_arrays(columns, schema=schema)

    return schema, map(spelt, batches)


def _speller(field: pa.Field) -> Spell | None:
    stored = getattr(field.type, "storage_type", field.type)
    if stored == pa.binary(16):
        return _uuids
    # Where pandas is not loaded, its type is known only by the field's metadata.
    marks = field.metadata or {}
    frequency = getattr(field.type, "freq", None)
    if marks.get(b"ARROW:extension:name") == b"pandas.period":
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            frequency = json.loads(marks[b"ARROW:extension:metadata"])["freq"]
    return partial(_periods, frequency) if isinstance(frequency, str) and stored == pa.int64() else None


def _uuids(cells: pa.Array) -> pa.Array:
    # Sixteen bytes may also be text of a fixed width, which UUIDs next to never pass for.
    with suppress(pa.ArrowInvalid):
        if b"\0" not in b"".join(cells.to_pylist()):
            return cells.cast(pa.string())
    return pa.array([str(UUID(bytes=cell)) for cell in cells.to_pylist()], pa.string())


def _periods(frequency: str, cells: pa.Array) -> pa.Array:
    """As pandas prints them. Each is stored as the number of periods since 1970."""
    numbers = cells.to_numpy()
    name, _, anchor = frequency.lstrip("0123456789").partition("-")
    if name == "Q":
        texts = [f"{1970 + number // 4}Q{number % 4 + 1}" for number in numbers.tolist()]
    elif name == "W" and anchor in _WEEKDAYS:
        ends = (7 * numbers + _WEEKDAYS.index(anchor) - 4).astype("datetime64[D]")
        texts = [f"{end - 6}/{end}" for end in ends]
    elif name == "B":
        weeks, days = np.divmod(numbers + 3, 5)
        texts = list(map(str, (7 * weeks + days - 3).astype("datetime64[D]")))
    elif name in _UNITS:
        minutes = ":00" if _UNITS[name] == "h" else ""
        times = np.datetime_as_string(numbers.astype(f"datetime64[{_UNITS[name]}]"))
        texts = [time.replace("T", " ") + minutes for time in times.tolist()]
    else:
        return cells.cast(pa.string())
    return pa.array(texts, pa.string())
