"""What the commands' flags share: the parsers of their values, and the flags that say how to read a file."""

import argparse
import json
import math
from pathlib import Path
from typing import Any


def flags_given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named flags that were given, so that the service's defaults apply to the rest."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def value_or_action(text: str) -> float | str:
    """An action begins with a letter. `nan` and `inf` are numbers, which are refused."""
    return text if text[:1].isalpha() and text.lower() not in ("nan", "inf", "infinity") else finite(text)


def count(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is less than 1")
    return number


def number_or_word(text: str) -> Any:
    """Read a JSON value if the text is one; the service says whether it fits the field."""
    try:
        return json.loads(text, parse_constant=str, parse_float=finite)
    except ValueError:
        return text


def name_and_value(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, number_or_word(value)


SWITCH = argparse.BooleanOptionalAction

# The query options of an upload, each offered as a flag of the same name.
READING_OPTIONS = {
    "format": "the file's format",
    "layout": "triples, grid, table (one record a line, with fields of any type), lists or baskets",
    "prefer": "table: read a table, unless the file is plainly entries",
    "delimiter": "what separates fields",
    "decimal": "the decimal mark",
    "encoding": "the text encoding",
    "header": "whether the first line names the fields",
    "row_field": "name or 0-based position of the row ids",
    "column_field": "name or 0-based position of the column ids",
    "value_field": "name or 0-based position of the values; none for interactions, such as clicks",
    "time_field": "name or 0-based position of the times; none to read no times",
    "day_first": "whether 01/02/2024 is in February",
    "action_field": "name or 0-based position of a log's kinds of event; none to count all lines alike",
    "kinds": "in a table, FIELD:number or FIELD:category (repeatable)",
    "id_field": "a grid's or a table's field of row ids",
    "ignore_fields": "a grid's or a table's field to leave out (repeatable)",
    "missing": "a value that means unknown, such as 99 (repeatable); none to look for no others",
    "missing_fields": "a field that --missing is confined to (repeatable)",
    "totals": "skip or keep lines that sum up the others",
    "symmetric": "whether (a, b) and (b, a) are one entry",
    "duplicates": "last, first, latest, mean, sum or error",
    "on_bad_line": "error or skip",
    "member": "the file to take from a zip",
    "sheet": "the sheet to take from a workbook",
}
_ANY_FILE_OPTIONS = (
    "format",
    "delimiter",
    "decimal",
    "encoding",
    "header",
    "missing",
    "missing_fields",
    "day_first",
    "totals",
    "on_bad_line",
    "member",
    "sheet",
)
FILL_OPTIONS = {name: READING_OPTIONS[name] for name in (*_ANY_FILE_OPTIONS, "id_field", "ignore_fields")}
ATTRIBUTE_OPTIONS = FILL_OPTIONS | {
    "id_field": "name or 0-based position of the ids",
    "ignore_fields": "a field to leave out (repeatable)",
    "names": "the fields' names, for a file with no header: id,title,genres",
    "kinds": "FIELD:KIND, with number, category, tags or label (repeatable)",
    "duplicates": "last, first or error",
}
READING_ACTIONS: dict[str, Any] = dict.fromkeys(("header", "day_first", "symmetric"), SWITCH) | dict.fromkeys(
    ("ignore_fields", "missing", "missing_fields", "names", "kinds"), "append"
)


def add_matrix_flags(parser: argparse.ArgumentParser) -> None:
    for side in ("row", "column"):
        summary = f"a table with a line for each {side}, to learn from beside the entries"
        parser.add_argument(f"--{side}-attributes", type=Path, metavar="FILE", help=summary)
    add_reading_flags(parser, READING_OPTIONS)


def add_reading_flags(parser: argparse.ArgumentParser, options: dict[str, str]) -> None:
    group = parser.add_argument_group("reading the file (default: told from its content)")
    for name, summary in options.items():
        group.add_argument(
            f"--{name.replace('_', '-')}", action=READING_ACTIONS.get(name, "store"), help=summary
        )
