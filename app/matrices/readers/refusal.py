"""Why a file was not read."""

from collections.abc import Sequence

from app.errors import Problem

# Leads the description of a cell that is neither text nor a number, such as a list. No id may hold it.
NOT_A_CELL = "\0"
MOST_FIELDS = 1 << 20


class Refusal(Problem):
    """A stable code, the cause with what to do about it, and the line at fault where there is one."""

    def __init__(self, code: str, detail: str, line: int | None = None, status: int = 422) -> None:
        super().__init__(status, code, detail, line)


def at_line(code: str, cause: str, line: int | None, status: int = 422) -> Refusal:
    detail = f"Line {line}: {cause}" if line else cause[0].upper() + cause[1:]
    return Refusal(code, detail, line, status)


def unpacked_too_large(limit: int) -> Refusal:
    detail = f"The file unpacks to more than the limit of {limit} bytes (A2BAS_MAX_UNPACKED_BYTES)."
    return Refusal("unpacked_too_large", detail, status=413)


def too_many_fields(line: int | None) -> Refusal:
    return at_line("too_many_fields", f"a record has more than {MOST_FIELDS} fields. Send triples.", line)


def line_too_long(limit: int, line: int) -> Refusal:
    cause = f"the line is longer than the limit of {limit} bytes (A2BAS_MAX_LINE_BYTES)."
    return at_line("line_too_long", cause, line, 413)


def damaged(kind: str, error: object) -> Refusal:
    return Refusal("damaged_file", f"The {kind} file is cut off or damaged: {shown(str(error), 160)}.")


def shown(text: str, length: int = 80) -> str:
    """Text from a file, made short and printable enough for a message."""
    text = text.replace(NOT_A_CELL, "")
    return repr(text if len(text) <= length else text[:length] + "…")


def listed(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(shown(name) for name in names[:most]) + rest
