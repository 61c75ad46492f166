"""JSON and JSON Lines, read a piece at a time: a whole document as objects is twenty times its size."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.layout import TriplesLayout, choose_layout
from app.matrices.readers.detection.names import find_roles
from app.matrices.readers.gathering.id_codes import number_as_id
from app.matrices.readers.gathering.table import SAMPLE_RECORDS, read_body, read_table, take_sample
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, at_line, line_too_long, shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import Record
from app.matrices.readers.text.lines import MOST_FIELDS, too_many_fields

_BLOCK = 1 << 20
_SPACE = re.compile(r"[ \t\r\n]*")
_COMMA = re.compile(r"[ \t\r\n]*,[ \t\r\n]*")
_SHAPES = 'Send {"entries": [[row, column, value], ...]}, a bare list, or one entry a line.'
_JSON_START = re.compile(rb'\s*(\{\s*("|\}|$)|\[\s*([\[\]{"]|$|(-?[0-9][0-9.eE+-]*|null)\s*(,|\]\s*$|$)))')

Item = tuple[int, Any]


def looks_like_json(head: bytes) -> bool:
    return _JSON_START.match(head) is not None


def _float_text(text: str) -> str:
    number = float(text)
    return number_as_id(number) if number.is_integer() and abs(number) < 1e19 else text


class Scanner:
    """The standard decoder, over a window that moves along the file."""

    def __init__(self, file: TextIO, context: Context) -> None:
        self._file, self._limit = file, context.limits.line_bytes
        # Numbers stay text, so that ids above 2^53 keep every digit.
        self._decode = json.JSONDecoder(parse_int=str, parse_float=_float_text, parse_constant=str).raw_decode
        self._text, self._at, self._counted, self._line = "", 0, 0, 1

    @property
    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def _more(self) -> bool:
        if len(self._text) - self._at > self._limit:
            raise line_too_long(self._limit, self.line)
        if self._text.count(",", self._at) > MOST_FIELDS:
            raise too_many_fields(self.line)
        block = self._file.read(max(_BLOCK, len(self._text) - self._at))
        self._line = self.line
        self._text, self._at, self._counted = self._text[self._at :] + block, 0, 0
        return bool(block)

    def peek(self) -> str:
        """The next character that is not a space; empty at the end of the file."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._more():
                return self._text[self._at : self._at + 1]

    def take(self, expected: str) -> str:
        found = self.peek()
        if not found or found not in expected:
            wanted = " or ".join(map(repr, expected))
            raise self.invalid(f"expected {wanted}" if found else "the file is cut off")
        self._at += 1
        return found

    def invalid(self, cause: str) -> Refusal:
        near = shown(self._text[self._at : self._at + 40])
        return at_line("bad_json", f"this is not valid JSON: {cause}, at {near}.", self.line)

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                offset = error.pos - self._at
                cut_short = len(self._text) - error.pos < 16 or error.msg.startswith("Unterminated")
                if cut_short and self._more():
                    continue
                self._at += offset
                ended = error.msg.startswith("Unterminated") or not self.peek()
                raise self.invalid(
                    "the file is cut off" if ended else error.msg.removesuffix(" at")
                ) from error
            except RecursionError as error:
                raise self.invalid("it is nested too deeply") from error
            # A number at the window's edge may go on.
            length = end - self._at
            if length > self._limit:
                raise line_too_long(self._limit, self.line)
            if len(self._text) - end > 2 or not self._more():
                self._at += length
                return value

    def items(self) -> Iterator[Item]:
        self.take("[")
        if self.peek() == "]":
            self._at += 1
            return
        while True:
            yield from self._run(_COMMA)
            self.peek()
            yield self.line, self.value()
            if self.take(",]") == "]":
                return

    def lines(self) -> Iterator[Item]:
        while self.peek():
            yield from self._run(_SPACE)
            yield self.line, self.value()

    def _run(self, between: re.Pattern[str]) -> Iterator[Item]:
        """The values well inside the window, in a tight loop. `value` takes the one that stops it."""
        self.peek()
        text, at, line, decode = self._text, self._at, self.line, self._decode
        with suppress(json.JSONDecodeError, RecursionError):
            while True:
                value, end = decode(text, at)
                gap = between.match(text, end)
                if not gap or (end := gap.end()) > len(text) - 3 or end - at > self._limit:
                    break
                yield line, value
                line += text.count("\n", at, end)
                at = end
        self._at = at

    def document(self, context: Context) -> Iterator[Item]:
        if self.peek() == "[":
            yield from self.items()
        else:
            yield from self._entries_of_object(context)
        if self.peek():
            raise self.invalid("more follows the end of the document")

    def _entries_of_object(self, context: Context) -> Iterator[Item]:
        found = False
        for key in self.member_names():
            if key.lower() == "entries" and self.peek() == "[":
                found = True
                yield from self.items()
            else:
                context.note("ignored_keys", first=shown(key))
                self.value()
        if not found:
            raise Refusal("bad_json", f"The JSON object has no `entries` list. {_SHAPES}")

    def member_names(self) -> Iterator[str]:
        """An object's keys. The caller reads the value after each."""
        self.take("{")
        more = self.peek() != "}" or not self.take("}")
        while more:
            if self.peek() != '"':
                self.take('"')
            key = self.value()
            self.take(":")
            yield key
            more = self.take(",}") == ","

    def is_document(self) -> bool:
        if self.take("[{") == "[":
            return self.peek() in ("[", "{", "]")
        self._at -= 1
        count, nested = 0, False
        for key in self.member_names():
            if key.lower() == "entries":
                return True
            count += 1
            nested |= isinstance(self.value(), list | dict)
        return (nested or count < 2) and not self.peek()


def read_json(path: Path, context: Context) -> Reading:
    with path.open(encoding="utf-8") as file:
        if context.options.format != "jsonl" and Scanner(file, context).is_document():
            context.read_as["format"] = "json"
        else:
            context.read_as["format"] = "jsonl"
        file.seek(0)
        scanner = Scanner(file, context)
        items = scanner.document(context) if context.read_as["format"] == "json" else scanner.lines()
        start = list(islice(items, SAMPLE_RECORDS))
        if not start:
            raise Refusal("empty_file", "The list of entries is empty.")
        if isinstance(start[0][1], dict):
            return _read_objects(start, items, context)
        return read_table(_list_records(chain(start, items), context), context)


def reject_item(line: int, item: Any, code: str, cause: str, context: Context) -> None:
    context.reject(Fault(0, code, cause), lambda _: (line, json.dumps(item)))


def _list_records(items: Iterator[Item], context: Context) -> Iterator[Record]:
    for line, item in items:
        if type(item) is list:
            yield Record(line, _cells(item))
        else:
            reject_item(line, item, "bad_json", f"expected a list for each entry. {_SHAPES}", context)


def _read_objects(start: list[Item], rest: Iterator[Item], context: Context) -> Reading:
    objects = [item for _, item in start if type(item) is dict]
    keys = dict.fromkeys(chain.from_iterable(objects))
    names = [name.strip() for name in _cells(list(keys))]
    if not names or any(NOT_A_CELL in name for name in names):
        raise at_line("bad_json", f"an entry needs keys that are text. {_SHAPES}", start[0][0])
    sample = take_sample(Record(None, _cells(list(map(item.get, keys)))) for item in objects)
    head = Head(names, [[cell.strip() for cell in cells] for _, cells in sample], line=start[0][0])
    layout = choose_layout(head, context)
    needed = {list(keys)[at] for at in layout.fields} if isinstance(layout, TriplesLayout) else set()
    # Pairs were told by the first objects alone, and values may begin further down.
    guessed_pairs = len(needed) == 2 and not context.options.asks_interactions

    def records() -> Iterator[Record]:
        for line, item in chain(start, rest):
            if type(item) is not dict:
                reject_item(line, item, "bad_json", f"expected an object for each entry. {_SHAPES}", context)
            elif not item.keys() >= needed:
                reject_item(
                    line,
                    item,
                    "short_line",
                    f"the key {shown(min(needed - item.keys()))} is absent.",
                    context,
                )
            elif guessed_pairs and not item.keys() <= keys.keys() and "value" in find_roles(list(item)):
                cause = (
                    "this entry has a value, and the first have none. To ignore it, set `value_field=none`."
                )
                reject_item(line, item, "long_line", cause, context)
            elif not needed and not item.keys() <= keys.keys():
                cause = f"a grid's first {SAMPLE_RECORDS} rows must name all its columns."
                reject_item(line, item, "long_line", cause, context)
            else:
                yield Record(line, _cells(list(map(item.get, keys))))

    return read_body(records(), head, layout, context)


def _cells(values: list[Any]) -> list[str]:
    try:
        "".join(values).encode()
    except (TypeError, UnicodeEncodeError):
        return [cell_text(each) for each in values]
    return values


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return _encodable(value)
    return NOT_A_CELL + (json.dumps(value) if isinstance(value, bool) else type(value).__name__)


def _encodable(text: str) -> str:
    """The text itself, unless it has half a surrogate pair, which makes it no id."""
    escaped = text.encode(errors="backslashreplace").decode()
    return text if escaped == text else NOT_A_CELL + escaped
