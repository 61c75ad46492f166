"""What can be said only once a whole file is read: which options did nothing, and which digits were lost."""

import numpy as np

from app.matrices.readers.context import Context
from app.matrices.readers.options import marker_parts
from app.matrices.readers.refusal import listed
from app.matrices.readers.result import counted
from app.matrices.readers.text.cells import MISSING, is_number

# Each of these is in `read_as` if it had a part in the reading.
_REPORTED = (
    *("member", "sheet", "encoding", "delimiter"),
    *(f"{role}_field" for role in ("row", "column", "value", "time", "id")),
)


def markers_as_a_list(context: Context) -> list[str] | None:
    """The markers to read the file again with, if one such as `98,99` has turned out not to be a number."""
    if context.read_as.get("decimal") == ",":
        return None
    given, unused = context.options.missing, set(_unused_markers(context))
    split = [
        part
        for text in given
        for part in (text in unused and is_number(text) and marker_parts(text)) or [text]
    ]
    return split if split != given else None


def warn_of_unused_options(context: Context) -> None:
    options, read_as = context.options, context.read_as
    unused = [
        name for name in _REPORTED if getattr(options, name) not in (None, "none") and name not in read_as
    ]
    if options.ignore_fields and "id_field" not in read_as:
        unused.append("ignore_fields")
    if options.day_first and "time_field" not in read_as:
        unused.append("day_first")
    sentences = [f"`{name}` did nothing, as this file has no such thing." for name in unused]
    if markers := _unused_markers(context):
        sentences.append(f"`missing` names {listed(markers)}, which no value matched.")
    if sentences:
        context.warn("unused_option", " ".join(sentences), len(unused) + len(markers))


def _unused_markers(context: Context) -> list[str]:
    given, used = context.options.missing, context.used_markers
    # A text that lists several is used if they are, and they are if it is.
    excused = {part for text in used for part in marker_parts(text)}
    excused |= {text for text in given if not is_number(text) and marker_parts(text)}
    return [
        text
        for text in given
        if text not in used | excused
        and text.strip().lower() not in MISSING
        # A table's categories do not go through the parser of numbers.
        and (context.kind != "table" or is_number(text.strip()))
    ]


def warn_of_lost_digits(context: Context) -> None:
    if not context.rounded:
        return
    count, first = sum(count for count, _ in context.rounded), context.rounded[0][1]
    given, kept = (np.format_float_positional(each, trim="-") for each in (first, np.float32(first)))
    detail = (
        f"Values are 32-bit floats, which keep about 7 digits, so {counted(count, 'value')} changed, such as "
        f"{given} to {kept}. If those digits matter, subtract a constant first."
    )
    context.warn("precision_lost", detail, count)
