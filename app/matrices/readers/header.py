"""Where a table starts: its comments, titles, header and lines of units, told from its first records."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from app.matrices.readers.cells import (
    ESCAPE_MARK,
    MARKS,
    is_number,
    is_text,
    rough_number,
    shape,
    unescape_id,
    used_width,
)
from app.matrices.readers.dates import looks_like_date
from app.matrices.readers.names import find_roles, names_a, names_any_ids, names_ids, names_total
from app.matrices.readers.refusal import Refusal, at_line, listed
from app.matrices.readers.table import LISTS_ADVICE, Head, Record, Source

_MOST_ABOVE, _MOST_LABEL_LINES, _MOST_JUDGED = 30, 3, 200
_YEAR = re.compile(r"(1[89]|20|21)[0-9][0-9](\.0)?")
_TYPED_NAME = re.compile(r".:(token|float)(_seq)?$")
# A value that is spelled wrongly is no name.
_FAILED_NUMBER = re.compile(
    r"(?i)[-+]?(inf|infinity|∞|zero|one|two|three|four|five|six|seven|eight|nine|ten)"
)


def find_head(source: Source) -> Head:
    """Also says in `read_as` whether there is a header, and which lines were skipped."""
    head = _Top(source).head() if source.names is None else _of_names(source, source.names)
    source.context.read_as["header"] = head.has_header
    if not head.names or (head.has_header and not head.sample and head.start <= 0):
        raise Refusal("header_only", f"The file has a header ({listed(head.names)}) and no entries.")
    return head


def _of_names(source: Source, names: list[str]) -> Head:
    return Head(names, [cells for _, cells in source.sample], True, length=len(names))


def _sort_of(cell: str) -> str:
    return (
        "number" if is_number(cell) else "date" if looks_like_date(cell) else "word" if is_text(cell) else ""
    )


def _spread(cells: list[str]) -> Iterator[str]:
    """A cell that spans several fields is written in the first of them."""
    return accumulate(cells, lambda last, own: own or last)


def _with_labels(names: list[str], labels: list[str]) -> list[str]:
    """A survey names a question of several parts once, and each part in the line below."""
    labels, joined = (labels + [""] * (len(names) + 1)), names[:1]
    is_part = [not name and bool(label) for name, label in zip([*names, "end"], labels, strict=False)]
    for at, question in enumerate(_spread(names[1:]), 1):
        joined.append(f"{question} {labels[at]}".strip() if is_part[at] or is_part[at + 1] else names[at])
    return joined


class _Top:
    """The first lines of a table. A header has words where the lines below have numbers or dates."""

    def __init__(self, source: Source) -> None:
        self._source, self._context, self._options = source, source.context, source.context.options
        self._filled = [record for record in source.sample if any(record.cells)]
        if not self._filled:
            raise Refusal("empty_file", "The file is empty.")
        plain = [cells for _, cells in self._filled if not source.is_marked(cells)] or [
            self._filled[-1].cells
        ]
        # Titles and notes seldom have numbers. Of lengths that are as common, the longer is the table's.
        data = [cells for cells in plain[len(plain) // 3 :] if any(map(is_number, cells[1:20]))]
        data = data if len(data) > 1 or (data and data[-1] is plain[-1]) else plain
        lengths = Counter(map(len, data))
        self._length = max(lengths, key=lambda each: (each > 1, lengths[each], each))
        self._width = max(used_width(cells) for cells in data if len(cells) == self._length)
        self._lines = [own for own in self._filled if not source.is_comment(own.cells, self._width)]
        lower = [cells for _, cells in self._lines[min(len(self._lines) // 2, _MOST_ABOVE) :][:100]]
        # The fields of values, each with the sort that it has.
        self._sorts = {}
        for at in range(min(self._width, _MOST_JUDGED)):
            counts = Counter(_sort_of(cells[at]) for cells in lower if at < len(cells))
            if counts[sort := max("number", "date", key=counts.__getitem__)] >= max(counts["word"], 1):
                self._sorts[at] = sort

    def head(self) -> Head:
        header = None if self._options.header is False else self._find_header()
        below = [own for own in self._lines if not header or own.line > header.line]
        skipped = self._count_labels(below) if header else self._count_titles(below)
        labels = below[0].cells if header and skipped else []
        below, start = below[skipped:], below[skipped].line if below[skipped:] else 0
        for own in self._filled:
            if own is not header and own.line < (start or header.line if header else start):
                is_label = header and own.line > header.line
                self._context.skip(
                    "comment" if self._source.is_marked(own.cells) else "label" if is_label else "title"
                )
        if not header and not below:
            raise Refusal("empty_file", "The file has only comments or titles. Check `delimiter`.")
        names = _with_labels(self._names(header, below), labels) if header else [""] * self._length
        width = used_width(names) if header else self._width
        # Lines of delimiters alone are records too, even the first ones.
        above = max((own.line for own in self._filled if own.line < start), default=0)
        if start and (header or not above):
            start = next(own.line for own in self._source.sample if own.line > above)
        rows = [cells for _, cells in below if used_width(cells) <= len(names) and not names_total(cells[0])]
        # Some writers leave off a line's last cells where they are empty. One short line among many is a
        # slip.
        short = sum(1 < len(own) < width for own in rows)
        drops = bool(header) and self._source.is_handwritten and short > (len(rows) > 2)
        drops = drops and all(own[width - 1] for own in rows if len(own) >= width)
        rows = [own for own in rows if len(own) >= (2 if drops else max(width, min(2, len(names))))]
        sample = [(cells + [""] * len(names))[: len(names)] for cells in rows]
        return Head(names, sample, bool(header), header.line if header else None, start, self._length, drops)

    def _find_header(self) -> Record | None:
        """The likeliest of the lines down to the first whole record."""
        top, sparse = [], 0
        for own in self._lines[: _MOST_ABOVE if self._sorts else 5]:
            if sum(map(bool, own.cells)) > (self._width > 2 or bool(own.cells[0])) or self._width == 1:
                top += [own] * (len(own.cells) >= self._width - 1)
            if self._count(own.cells)[1] and len(own.cells) >= self._width:
                is_whole = (
                    own.cells[0]
                    and 2 * sum(map(bool, own.cells)) > self._width
                    and not self._are_years(own.cells)
                )
                if is_whole or (sparse := sparse + 1) > 3:
                    break
        ranks = {own.line: rank for own in top if (rank := self._rank(own, own is top[0]))}
        if ranks:
            return max((own for own in top if own.line in ranks), key=lambda own: ranks[own.line])
        if header := self._header_in_comment():
            return header
        first = next((own for own in top if len(own.cells) >= self._width), top[0] if top else None)
        return first if first and (self._options.header or self._is_header_by_elimination(first)) else None

    def _rank(self, record: Record, is_first: bool) -> tuple[int, ...] | None:
        """Higher is likelier to be the header. None for a line that shows no sign of being one."""
        cells = record.cells[: used_width(record.cells)]
        known, is_worded = self._count_known(cells, is_first), self._is_worded(record)
        if not (known or is_worded or self._is_numbered(record)):
            return None
        # Words between spaces look like fields, so there the line nearest the data is the header.
        place = record.line if self._source.delimiter == " " else -record.line
        names = min(len(set(filter(None, cells))), self._width) - abs(len(cells) - self._width)
        return known, names, bool(cells[0]) and names_ids(cells[0]), is_worded, place

    def _count(self, cells: list[str]) -> tuple[int, int]:
        """How many words, and how many values, a line has in the fields of values."""
        found = [(_sort_of(cells[at]), sort) for at, sort in self._sorts.items() if at < len(cells)]
        return sum(own == "word" for own, _ in found), sum(own == sort for own, sort in found)

    def _below(self, record: Record, at: int) -> list[str]:
        return [
            cells[at] for line, cells in self._lines if line > record.line and at < len(cells) and cells[at]
        ]

    def _count_known(self, cells: list[str], is_first: bool) -> int:
        options, fields = self._options, [field.name for field in self._context.known.fields]
        asked = (
            options.row_field,
            options.column_field,
            options.value_field,
            options.time_field,
            options.action_field,
            options.id_field,
        )
        names = {
            name.casefold() for name in (*asked, *options.ignore_fields) if name and not name.isdigit()
        } - {"none"}
        # Names that are positions come from a file with no header.
        stored = (
            set() if "0" in fields and all(map(str.isdecimal, fields)) else set(map(str.casefold, fields))
        )
        shared = stored.intersection(folded := [cell.casefold() for cell in cells])
        count = len(names.intersection(folded)) + sum(
            cell in MARKS or bool(_TYPED_NAME.search(cell)) for cell in cells[1:]
        )
        count += len(shared) * (2 * len(shared) > len(cells) or (is_first and not any(map(is_number, cells))))
        # In a sentence such as "rating of each item by user", the known words are lost among others.
        is_prose = self._source.delimiter == " " and len(cells) > self._width
        roles = set() if is_prose or any(map(is_number, cells)) else find_roles(cells)
        return count + len(roles) * (len(roles) > 1)

    def _is_worded(self, record: Record) -> bool:
        cells, (words, values) = record.cells, self._count(record.cells)
        texts = {at: cell for at, cell in enumerate(cells[:_MOST_JUDGED]) if is_text(cell)}
        if words <= values * (1 + (self._width <= 4)) or (words == 1 and not self._source.is_handwritten):
            return False
        is_failed = words == 1 and any(map(_FAILED_NUMBER.fullmatch, cells[2:3]))
        if is_failed or len({texts[at] for at in self._sorts if at in texts}) == 1 < words:
            return False
        # `u1` above `u2` is a record with a bad value, and so is `ann` above `ann`.
        below = {at: Counter(map(shape, self._below(record, at))) for at in texts if at not in self._sorts}
        alike = sum(shape(texts[at]) in own for at, own in below.items())
        # But a name may be one of its field's few levels, as `y` is, where the other names are not.
        unlike = sum(shape(texts[at]) not in own and 5 * len(own) < own.total() for at, own in below.items())
        return (alike < words or unlike > 2 * alike) and not self._context.known.is_id(cells[0])

    def _are_years(self, cells: list[str]) -> bool:
        numbers = list(filter(is_number, cells))
        return len(numbers) > 0 and all(map(_YEAR.fullmatch, numbers)) and not is_number(cells[0])

    def _labels(self, record: Record) -> tuple[list[float], list[float]]:
        """The line's numbers past its corner, if they could be column ids, and the values below them."""
        places = [at for at, cell in enumerate(record.cells[:_MOST_JUDGED]) if at and is_number(cell)]
        numbers = [rough_number(record.cells[at]) or 0.0 for at in places]
        is_run = len(places) > 1 and all(record.cells[places[0] : max(self._width, used_width(record.cells))])
        if (
            not is_run
            or len({record.cells[at] for at in places}) < len(places)
            or self._options.layout == "triples"
        ):
            return [], []
        rows = [cells for line, cells in self._lines[: 2 * _MOST_ABOVE] if line > record.line]
        below = (rough_number(cells[at]) for cells in rows for at in places if at < len(cells))
        return numbers, [value for value in below if value is not None]

    def _is_numbered(self, record: Record) -> bool:
        """Whether a line of numbers is a grid's column ids, such as years, or pandas' default header."""
        cells = record.cells[: used_width(record.cells)]
        corner, side, counter = cells[0], self._below(record, 0), list(map(str, range(len(cells))))
        if not self._source.is_handwritten and self._width <= 4 and corner:
            return False
        if len(cells) > 2 and (cells == counter or cells == ["", *counter[:-1]]):
            # As an entry, its row and its column would occur again.
            return len(cells) != 3 or not corner or not ("0" in side and "1" in self._below(record, 1))
        labels, values = self._labels(record)
        if not values or is_number(corner) or corner in side:
            return False
        if self._are_years(cells) and labels in (sorted(labels), sorted(labels)[::-1]):
            return 2 * sum(1800 <= value < 2200 for value in values) < len(values)
        is_beyond = all(not min(values) <= label <= max(values) for label in labels)
        is_wide = len(cells) > 3 or self._options.layout == "grid"
        if len(set(side)) < len(side) or len(labels) < len(cells) - 2:
            return False
        if not corner:
            return len(side) >= len(self._lines) // 2 and (
                is_beyond or (is_wide and not any(own % 1 for own in labels))
            )
        return is_wide and (
            names_ids(corner)
            or 0 in self._sorts
            or (
                is_beyond
                and labels == sorted(labels)
                and shape(corner) not in map(shape, side)
                and len(side) > 1
            )
        )

    def _header_in_comment(self) -> Record | None:
        """NumPy and others write their header as a comment."""
        for own in [own for own in self._filled if not self._lines or own.line < self._lines[0].line][-1:]:
            cells = (
                own.cells[1:] if self._source.delimiter == " " and not own.cells[0].strip("#%") else own.cells
            )
            corner = cells[0].lstrip("#% ") if cells else ""
            is_named = len(find_roles(cells)) > 1 or (
                self._source.delimiter != " " and (not corner or names_any_ids(corner))
            )
            if used_width(cells) == self._width and is_named:
                own.cells[:] = cells
                return own
        return None

    def _is_header_by_elimination(self, record: Record) -> bool:
        """Judge a first line that has no sign of either kind.

        Where it could well be both, the file is refused.
        """
        cells = record.cells[: used_width(record.cells)]
        if (
            not self._source.is_handwritten
            and self._context.seeks_entries
            and self._options.layout != "table"
        ):
            return False
        if any(_sort_of(cell) in ("number", "date") for cell in cells):
            labels, values = self._labels(record)
            is_unclear = bool(values) and len(self._lines) > 2 and labels == sorted(labels) and len(cells) > 3
            is_unclear = is_unclear and (
                all(not min(values) <= own <= max(values) for own in labels)
                or (len(labels) > 4 and labels[-1] - labels[0] == len(labels) - 1)
            )
            is_unclear = is_unclear or (cells == ["0", "1", "2"] and self._options.layout != "triples")
        else:
            columns = [self._below(record, at) for at in range(min(len(cells), _MOST_JUDGED))]
            pairs = [(cell, column) for cell, column in zip(cells, columns, strict=False) if cell and column]
            is_id = self._context.known.is_id
            if (
                self._sorts
                or is_id(cells[0])
                or any(shape(cell) in map(shape, column) for cell, column in pairs)
            ):
                return False
            # Its names are usual ones, or it alone lacks the digits or the repeats of a field.
            usual = [
                bool(cell) and (names_ids(cell) or names_any_ids(cell) or names_a(cell, "usual"))
                for cell in cells
            ]
            if usual[0] or sum(usual) > self._context.seeks_entries or any(map(is_id, columns[0][:20])):
                return True
            if not pairs or self._context.known.has_names:
                return len(cells) > 2 and not self._context.known.has_names
            if any(
                len(set(map(shape, own))) * 5 <= len(own) or all("0" in shape(cell) for cell in own)
                for _, own in pairs
            ):
                return True
            is_unclear = True
        if is_unclear:
            cause = f"{listed(cells, 5)} could be a header or a record. For a header, set `header=true`. "
            cause += "For a record, set `header=false`."
            cause += f" {LISTS_ADVICE}" * (self._source.is_ragged and self._context.seeks_entries)
            raise at_line("ambiguous_header", cause, record.line)
        return False

    def _count_labels(self, below: list[Record]) -> int:
        """How many lines below the header only describe the fields, as a survey's questions or units do."""
        words = {cell for _, cells in below[_MOST_LABEL_LINES:][:100] for cell in cells} | {
            *self._options.missing
        }
        for place, (_, cells) in enumerate(below[: _MOST_LABEL_LINES + 1]):
            # A word that the data has too is a way of saying that a value is unknown.
            own = [cells[at] for at in self._sorts if at < len(cells) and _sort_of(cells[at]) == "word"]
            own = [cell for cell in own if cell not in words] * (len(set(own)) > 1 or not cells[0])
            is_labels = len(own) > max(len(self._sorts) / 2, 1) or (own and not cells[0])
            # A line that lacks the others' numeric id, and repeats a word of its own such as `Response`.
            strange = Counter(cell for cell in cells if is_text(cell) and cell not in words)
            is_labels = is_labels or (0 in self._sorts and not cells[0] and len(strange) < strange.total())
            if not is_labels or any(_sort_of(cell) in ("number", "date") for cell in cells):
                return place
        return 0

    def _count_titles(self, lines: list[Record]) -> int:
        """With no header below it, a line is a title only if it cannot be a damaged record."""
        for place, (_, cells) in enumerate(lines[:_MOST_ABOVE] if self._source.is_handwritten else ()):
            words = list(filter(None, cells))
            is_prose = (
                words[0].isalpha() and len(words) != self._width
                if self._source.delimiter == " "
                else " " in words[0] and len(cells) < self._width
            )
            if (
                self._width < 2
                or not is_text(words[0])
                or not (len(words) == 1 or is_prose)
                or re.search(r"[,;|\t][-+\d.]+$", words[0])
            ):
                return place
            if len(words) <= self._width and any(map(is_number, words)):
                return place
        return 0

    def _names(self, header: Record, below: list[Record]) -> list[str]:
        names = [header.cells[0].lstrip("#% ") or header.cells[0], *header.cells[1:]]
        self._source.marks = set(MARKS).intersection(names[1:])
        if self._source.marks:
            names = [name for name in names if name not in MARKS]
            return list(map(unescape_id, names)) if ESCAPE_MARK in self._source.marks else names
        # R names every field but the first, which holds its row names. After commas, a further field is more
        # often half of an unquoted `4,5`.
        side = [cells[0] for _, cells in below]
        if used_width(names) == len(names) == self._width - 1 and len(set(side)) == len(side):
            counts_up = side[:3] == ["1", "2", "3"][: len(side)] and self._source.delimiter != ","
            if counts_up or not (names_any_ids(names[0]) or len(find_roles(names)) > 1):
                return ["", *names]
        # Names that repeat are told apart by the line above, whose cells span them: `2023` above `Q1`.
        above = [
            cells for line, cells in self._lines if line == header.line - 1 and sum(map(bool, cells)) > 1
        ]
        if above and len(set(filter(None, names))) < sum(map(bool, names)):
            groups = _spread(above[0] + [""] * len(names))
            return [
                f"{group} {name}".strip() if names.count(name) > 1 else name
                for name, group in zip(names, groups, strict=False)
            ]
        return names
