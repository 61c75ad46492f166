"""From a table's head to its reading: triples, pairs, a grid or records, and which field is which.

Options come first, then how the upload was read, then the fields' names, and last their cells. Where two
readings stay plausible, the file is refused with the options for each.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

from app.matrices.readers.cells import BLANKS, COUNTS_MARK, rough_number, shape
from app.matrices.readers.fields import Field, bare_numbers, find_field
from app.matrices.readers.markers import markers_of
from app.matrices.readers.names import find_roles, names_a, names_any_ids, names_codes, names_ids, role_rank
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.table import LISTS_ADVICE, Head, Reading, Source
from app.matrices.readers.times import CLOCK, numbering

# The roles that an option can give, as `row_field` does. A new role needs a name here and a way to be found.
ROLES = ("row", "column", "value", "time", "action")
_SIDES = ROLES[:2]
# Nobody keeps triples with more unnamed fields of numbers than this.
_WIDEST_TRIPLES = 8
# Two fields in one cell, as in `7;12` or `u7 12`, but not `Smith, Ann` or `Item 12`.
_UNSPLIT = re.compile(r"::|[\t;|]|,[^ ]|^\S*\d +\S*\d$")


def infer_reading(source: Source, head: Head) -> Reading:
    """Also says in `read_as` which field has which role."""
    context, table = source.context, Reading("table", {}, range(len(head.names)))
    options = context.options
    if options.layout in ("lists", "baskets"):
        raise Refusal(
            "conflicting_options", f"`layout={options.layout}` is for delimited text, xlsx and JSON lists."
        )
    if options.asks_triples and (options.asks_grid or options.layout == "table"):
        raise Refusal(
            "conflicting_options",
            "`row_field`, `column_field`, `value_field` and `time_field` are for triples, and `id_field` and "
            "`ignore_fields` for a grid or a table. Give one kind, and a `layout` that agrees.",
        )
    if options.layout == "table":
        return table
    judge = _Judge(source, head)
    if options.prefers_table and not judge.is_plainly_entries():
        return table
    reading = judge.reading()
    if options.prefers_table and reading.layout == "grid":
        return table
    labels = {f"{role}_field": judge.fields[at].label for role, at in reading.roles.items()}
    context.read_as |= {"layout": reading.layout} | ({"id_field": None} if reading.others else {}) | labels
    used = set(reading.fields)
    if left_out := [own.label for own in judge.live if own.at not in used]:
        context.read_as["left_out"] = left_out
    return reading


def _holds_times(field: Field) -> bool:
    """Dates, or Unix times.

    Long ids and large amounts look like those, so an unknown name needs a likely date.
    """
    is_named = names_a(field.name, "stamp", "time")
    if field.has_dates or (field.name and names_ids(field.name)) or names_a(field.name, "amount", "count"):
        return field.has_dates
    low, high = (1e8, 5e9) if is_named else (6e8, 2.2e9)
    is_unix = field.mostly(
        lambda cell: any(low <= (rough_number(cell) or 0) / 1000**k < high for k in range(4))
    )
    if is_unix or numbering(field.name, field.cells) != "unix":
        return not role_rank(field.name, "value") and not role_rank(field.name, "column")
    # A `date` of 2019 is no Unix time, and a `watch_time` of 40 is no time at all.
    return names_a(field.name, "stamp") and not ("date" in field.name.casefold() and field.numbers)


def _holds_clock(field: Field) -> bool:
    """Times of day, or hours under that name."""
    if names_a(field.name, "hour") or re.search(r"[:.].*[:.]|:", next(iter(field.counts), "")):
        return field.mostly(lambda cell: re.match(CLOCK, re.sub(r"^1899-12-3\d ", "", cell)), 0.9)
    return False


class _Judge:
    def __init__(self, source: Source, head: Head) -> None:
        self._source, self._head, self._context = source, head, source.context
        blanks = {
            *BLANKS,
            *(text.lower() for text in markers_of(source.context) if rough_number(text) is None),
        }
        columns = zip(*head.sample, strict=True) if head.sample else [()] * len(head.names)
        self.fields = [
            Field(at, name, ["" if cell.lower() in blanks else cell for cell in cells])
            for at, (name, cells) in enumerate(zip(head.names, columns, strict=True))
        ]
        # Margins and trailing delimiters make fields with neither a name nor a cell.
        self.live = [own for own in self.fields if own.name or any(cells[own.at] for cells in head.sample)]
        self._options = self._as_uploaded(source.context.options)
        clocks = [own for own in self.live[: _WIDEST_TRIPLES * 3] if _holds_clock(own)]
        self._times = [own for own in self.live[:100] if own not in clocks and _holds_times(own)]
        # With no name to say so, Unix times stand after the ids and the value, or else they are those.
        before = self.live[: 2 + (len(self._times) > 1)]
        self._times = [
            own
            for own in self._times
            if own not in before or own.has_dates or names_a(own.name, "stamp", "time")
        ]
        self._clock = clocks[0] if clocks and any(own.has_dates for own in self._times) else None

    def _as_uploaded(self, options: ReadOptions) -> ReadOptions:
        """Give the fields the roles that they had in the upload, if they are the same fields."""
        earlier, names = self._context.known.read_as, self._head.names
        if (
            options.asks_triples
            or options.asks_grid
            or earlier.get("layout") not in ("triples", "pairs", "grid")
        ):
            return options
        own = {str(field.label).casefold() for field in self.live}
        left_out = [str(label) for label in (*earlier.get("left_out", ()), *earlier.get("ignore_fields", ()))]
        if earlier["layout"] == "grid":
            id_field = str(earlier["id_field"] if earlier["id_field"] is not None else "none")
            if not (any(map(self._context.known.is_column, names)) and id_field.casefold() in {*own, "none"}):
                return options
            ignored = [label for label in left_out if label.casefold() in own]
            return options.model_copy(
                update={"layout": "grid", "id_field": id_field, "ignore_fields": ignored}
            )
        given = {
            f"{role}_field": str(earlier[f"{role}_field"])
            for role in (*ROLES, "clock")
            if f"{role}_field" in earlier
        }
        is_alike = self._head.has_header or earlier["format"] == self._context.read_as["format"]
        if not is_alike or own != {label.casefold() for label in (*given.values(), *left_out)}:
            return options
        given.pop("clock_field", None)
        return options.model_copy(
            update=dict.fromkeys(("value_field", "time_field", "action_field"), "none") | given
        )

    def reading(self) -> Reading:
        if not self.live:
            raise self._context.nothing_read()
        if self._options.asks_grid:
            return self._grid()
        roles, is_named = self._given(), self._names_both_sides()
        if not (roles or is_named or self._options.asks_triples or self._looks_like_entries()):
            return self._grid()
        self._find_sides(roles, by_name=bool(roles) or is_named)
        self._find_others(roles)
        if not (is_named or self._options.asks_triples or "rewritten_from" in self._context.read_as):
            self._check_order(roles)
        positions = {role: roles[role].at for role in (*ROLES, "clock") if role in roles}
        return Reading("triples" if "value" in roles else "pairs", positions)

    def is_plainly_entries(self) -> bool:
        """For `prefer=table`: whether the lines are entries, though they could be read as records too."""
        if self._names_both_sides():
            return True
        try:
            row, column = (self.fields[self.reading().roles[side]] for side in _SIDES)
        except (Refusal, KeyError):
            return False
        if row.has_blanks or column.has_blanks or not self._are_pairs(row, column, 0.9):
            return False
        are_measures = self._head.has_header and not (row.is_text or column.is_text)
        return not any(own.has_blanks for own in self.live) or bool(
            not are_measures and row.repeats and column.repeats
        )

    def _given(self) -> dict[str, Field]:
        wanted = {role: getattr(self._options, f"{role}_field") for role in ROLES}
        roles = {
            role: self.fields[find_field(self._head.names, f"{role}_field", own)]
            for role, own in wanted.items()
            if own is not None and (own != "none" or role in _SIDES or "none" in self._head.names)
        }
        if len(set(roles.values())) < len(roles):
            raise Refusal("conflicting_options", "Two options such as `row_field` name the same field.")
        return roles

    def _free(self, roles: Mapping[str, Field]) -> list[Field]:
        return [own for own in self.live[:200] if own not in roles.values()]

    def _rivals(self, role: str, roles: Mapping[str, Field]) -> list[Field]:
        """The free fields whose names suit the role best. Of those, blanks and words for values come last."""
        ranks = {
            own: (rank, role == "value" and own.is_text, 2 * own.counts.total() < len(own.cells))
            for own in self._free(roles)
            if (rank := role_rank(own.name, role)) and not (role in _SIDES and self._is_flag(own))
        }
        return [own for own, rank in ranks.items() if rank == min(ranks.values())]

    def _is_flag(self, field: Field) -> bool:
        """Among the many fields that say what a picture shows, `person` is no id."""
        return len(self.live) > _WIDEST_TRIPLES and field.is_flag and not names_codes(field.name)

    def _by_name(self, role: str, roles: Mapping[str, Field]) -> Field | None:
        if not (rivals := self._rivals(role, roles)):
            return None
        # Where most visitors have not signed in, their sessions may be the rows.
        if role == "row" and 2 * rivals[0].counts.total() < len(rivals[0].cells):
            rivals = list(dict.fromkeys(self._rivals(role, {**roles, role: rivals[0]})[:1] + rivals))
        first, *others = rivals
        # Two spellings of the same ids, such as `item` and `item_id`, give the same matrix.
        if others and (role == "value" or not all(self._are_twins(first, own) for own in others)):
            advice = "; or ".join(self._advice([(f"{role}_field", own)]) for own in (first, *others[:9]))
            raise Refusal(
                "ambiguous_layout",
                f"The {role} could be any of {self._labels([first, *others])}. Set {advice}.",
            )
        return max(rivals, key=lambda own: own.name.casefold().endswith("id"))

    def _names_both_sides(self) -> bool:
        rows, columns = (self._rivals(side, {}) for side in _SIDES)
        if not (rows and columns):
            return False
        # In `respondent,service,food`, the service is a question, and its cells are the answers.
        is_survey = len(rows[0].cells) >= 8 and not rows[0].repeats and not names_ids(columns[0].name)
        return not (
            is_survey
            and "value" not in find_roles(self._head.names)
            and 0 < max(columns[0].numbers, default=0) <= 10
        )

    def _looks_like_entries(self) -> bool:
        """For fields whose names say nothing. False means a grid."""
        if len(self.live) < 3:
            return bool(self._head.has_header or len(self.fields) < 4)
        first, second, *rest = self.live
        if self._is_margin(first):
            if len(rest) == 2 and self._may_be_numbered_triples(first, second, rest[0]):
                raise self._ambiguous("This could be numbered triples or a grid")
            if not first.name or self._source.has_index:
                return len(rest) == 1 and bool(first.repeats or second.is_text)
        if len(rest) == 1 or self._are_entries_with_extras():
            return True
        has_row_ids = self._id_field(self.live) not in (None, first) or (first.has_dates and self._clock)
        if not has_row_ids and self._may_be_wide_triples():
            raise self._ambiguous(
                "There is no telling which fields are row, column and value, or if this is a grid"
            )
        return False

    def _are_entries_with_extras(self) -> bool:
        """Whether two ids and perhaps a value are left, once times and idle fields are set aside."""
        untimed = [own for own in self.live if own not in self._times and own is not self._clock]
        idle = sum(own.is_idle for own in untimed[3:])
        if len(untimed) - idle not in (2, 3):
            return False
        row, column = untimed[:2]
        if untimed == self.live[:3]:
            return column.could_be_ids or bool(row.repeats)
        # A first field of dates may also label a grid's rows, whose next fields then hold numbers.
        is_labelled = row is self.live[0] or row.is_text or names_any_ids(row.name)
        are_ids = row.could_be_ids and column.could_be_ids and bool(row.repeats)
        return is_labelled and are_ids and (not idle or self._are_pairs(row, column))

    def _may_be_wide_triples(self) -> bool:
        """Whether four or more fields could be triples with others beside them, as well as a grid."""
        first, second, *rest = self.live
        has_header, is_full = self._head.has_header, not any(own.has_blanks for own in rest)
        could_be = len(self.live) <= _WIDEST_TRIPLES and first.could_be_ids and second.could_be_ids
        if not (first.is_text or (first.name and names_ids(first.name))):
            return could_be and (is_full or not has_header or bool(first.repeats))
        # A grid's labels do not repeat, though one may come now and then to head subtotals.
        most = max(first.counts.values(), default=1)
        if 10 * (first.repeats - (most - 1) * (3 * most < len(first.cells))) > len(first.cells):
            return True
        if not has_header:
            return second.is_text or (could_be and is_full and len(rest) < 4)
        return could_be and is_full and len(first.cells) < 8 and "value" in find_roles(self._head.names)

    def _is_margin(self, field: Field) -> bool:
        """Whether the field is the first, and is named as a saved frame's index is."""
        return field is self.live[0] and (
            self._source.has_index or (self._head.has_header and names_a(field.name, "index"))
        )

    def _are_pairs(self, row: Field, column: Field, share: float = 0.95) -> bool:
        """Whether hardly any two lines agree in both fields, as holds of the ids of entries."""
        return len(set(zip(row.cells, column.cells, strict=True))) >= share * len(row.cells)

    def _is_crossed(self, row: Field, column: Field) -> bool:
        """Whether most of the column's ids recur, and with other rows."""
        return column.repeats >= len(column.counts) and self._are_pairs(row, column, 0.5)

    def _are_twins(self, one: Field, other: Field) -> bool:
        return len(set(zip(one.cells, other.cells, strict=True))) == len(one.counts) == len(other.counts)

    def _may_be_numbered_triples(self, index: Field, row: Field, column: Field) -> bool:
        if index.is_text or not all(own.could_be_ids and not own.has_blanks for own in (index, row, column)):
            return False
        if index.numbers[:1] in ([0], [1]) and all(b - a == 1 for a, b in pairwise(index.numbers)):
            return not self.live[-1].has_blanks and not (self._source.has_index and index.name)
        # Filtering or shuffling leaves an index with no order. Two fields of a grid would have repeated a
        # pair.
        is_named = any(names_any_ids(own.name) or own.is_text for own in (row, column))
        return self._are_pairs(row, column) and (is_named or min(row.repeats, column.repeats) > 4)

    def _find_sides(self, roles: dict[str, Field], by_name: bool) -> None:
        """One known name does not reorder three fields, but it may show that they are in another order."""
        if value := None if self._options.value_field else self._by_name("value", roles):
            roles["value"] = value
        is_in_order = not by_name and (value is None or [value] == self.live[2:3] or self._options.layout)
        for side in _SIDES if not is_in_order or len(self.live) > 4 else ():
            if side not in roles and (found := self._by_name(side, roles)):
                roles[side] = found
        if not (sides := [side for side in _SIDES if side not in roles]):
            return
        free = self._candidates(roles, len(sides))
        if len(free) < len(sides) and len(self.live) < 3:
            raise self._too_few("An entry needs a row and a column.")
        needs_value = "value" not in roles and not self._options.asks_interactions
        is_all_used = len(free) <= len(sides) + needs_value and (by_name or len(sides) == 1)
        if len(free) < len(sides) or not (is_in_order or is_all_used):
            raise self._ambiguous(f"There is no telling which field is the {sides[0]}", roles)
        roles |= zip(sides, free, strict=False)

    def _candidates(self, roles: Mapping[str, Field], count: int) -> list[Field]:
        """The free fields from which `count` sides would be taken, in order."""
        if len(free := self._free(roles)) <= count:
            return free
        free = [own for own in free if own is not self._clock and not role_rank(own.name, "action")]
        untimed = [
            own for own in free if own not in self._times and not (self._is_margin(own) and len(free) > 3)
        ]
        # In `date,station,temperature` the dates are ids, and in `member,date,item` they are times.
        ends_in_value = (
            bool(free) and free[-1] in untimed and not (free[-1].is_text or names_any_ids(free[-1].name))
        )
        are_dates_ids = len(untimed) == count == 2 and ends_in_value and not self._options.asks_interactions
        free = free if are_dates_ids or len(untimed) < count else untimed
        named = [own for own in free if names_any_ids(own.name)]
        return named if count == len(named) == 1 else free

    def _find_others(self, roles: dict[str, Field]) -> None:
        """Find the time, the kind of event and the value, among the fields that are left."""
        options = self._options
        times = [
            own for own in self._times if own not in roles.values() and not names_a(own.name, "other time")
        ]
        if times and options.time_field is None:
            # The plainest name wins, and then Unix times, which have a zone.
            roles["time"] = min(
                times, key=lambda own: (not own.counts, not names_a(own.name, "stamp", "time"), own.has_dates)
            )
        if (
            self._clock
            and self._clock not in roles.values()
            and "time" in roles
            and not any(":" in own for own in roles["time"].counts if "00:00:00" not in own)
        ):
            roles["clock"] = self._clock
        rest = [own for own in self._free(roles) if own not in self._times and not self._is_margin(own)]
        action = (self._rivals("action", roles) or [own for own in rest if own.has_actions])[:1]
        if "value" not in roles and options.value_field is None:
            roles |= zip(
                ["value"],
                self._value_among([own for own in rest if own not in action], roles, bool(action)),
                strict=False,
            )
        if ("value" not in roles or COUNTS_MARK in self._source.marks) and options.action_field is None:
            unnamed = [own for own in rest if not own.name and own.is_text and len(own.counts) <= 20]
            roles |= zip(["action"], action or unnamed, strict=False)

    def _value_among(self, rest: list[Field], roles: dict[str, Field], has_action: bool) -> list[Field]:
        """The field of values, or none if the lines are a log.

        `4 stars` is a value, however badly written.
        """
        rest = [own for own in rest if not (own.name and names_any_ids(own.name))]
        found = [
            own for own in rest if own.counts and (not own.is_text or own.mostly(re.compile(r"\W*\d").match))
        ]
        if "time" in roles and roles["time"].at < roles["column"].at:
            # In `session,time,item,0`, an unnamed constant is no value.
            found = [own for own in found if own.name or not own.is_idle]
        if not (found or has_action):
            found = [own for own in rest if own.is_boolean][:1]
        if self._head.has_header:
            found = [own for own in found if not any(own.is_told_by(roles[side]) for side in _SIDES)]
            rest = [
                own for own in rest if own in found or not any(own.is_told_by(roles[side]) for side in _SIDES)
            ]
        if len(found) > 1:
            amounts = [own for own in found if names_a(own.name, "amount", "count")]
            is_in_order = self._options.layout == "triples" or not self._names_both_sides()
            found = (
                amounts
                if len(amounts) == 1
                else found[:1]
                if is_in_order
                and not roles.keys() - {*_SIDES, "time", "clock"}
                and not self._options.row_field
                else found
            )
        if len(found) > 1:
            raise self._ambiguous("There is no telling which field is the value", roles)
        is_paid = bool(found) and names_a(found[0].name, "price") and role_rank(roles["row"].name, "row")
        if is_paid or (found and found[0].is_boolean and len(self.live) > 3):
            raise Refusal(
                "ambiguous_layout",
                f"The field {self._labels(found)} could be values, or only a detail of each interaction. "
                f"For values, set {self._advice([('value_field', found[0])])}. "
                "For purchases or other interactions, set `value_field=none`.",
            )
        # Words with no sign of a log may be values gone wrong, and are refused as such.
        return found or ([] if has_action or "time" in roles or self._times else rest[:1])

    def _check_order(self, roles: dict[str, Field]) -> None:
        """Refuse fields that were taken in their order, if their cells suit another reading."""
        row, column, value = roles["row"], roles["column"], roles.get("value")
        if value is None:
            is_log = "time" in roles or self._times or self.live[2:] == [roles.get("action")]
            if len(self.live) > 2 and not is_log:
                raise self._ambiguous("No field looks like values, and the lines do not look like a log")
            return self._check_pairs(row, column)
        if column in self._times and column.at > value.at:
            raise self._ambiguous("The values are not in the third field, and the others' names are unknown")
        if self._source.names is None and not self._source.is_handwritten:
            return
        is_series = shape(row.name) != shape(column.name) == shape(value.name)
        is_scale = (
            bool(column.repeats)
            and max(column.numbers, default=0) <= max([10, *value.numbers])
            and row.is_text
        )
        is_answer = not names_any_ids(column.name) and (
            column.has_fractions
            or (column.has_blanks and bool(column.name or row.is_text))
            or is_series
            or (len(row.cells) > 2 and (bool(column.name) or is_scale))
        )
        # Where the sample is the whole file, a row that comes twice by chance does not make it triples.
        is_few = bool(column.name) and 20 <= len(row.cells) < 500 and 10 * row.repeats <= len(row.cells)
        # Fractions are ids only if they recur from row to row, as the hours of a trial do.
        is_measured = column.has_fractions and (
            row.has_fractions or (len(row.cells) >= 20 and not self._is_crossed(row, column))
        )
        if not column.is_text and (
            ((is_few or not row.repeats) and is_answer)
            or is_measured
            or (not row.name and value.at - row.at > 2)
        ):
            raise self._ambiguous(
                "The second field looks more like values than ids, so this could be a grid", first="grid"
            )
        for side, other in ((column, row), (row, column)) if not role_rank(value.name, "value") else ():
            if self._suits_values(side, other, value):
                ids = dict(zip(_SIDES, sorted((other, value), key=lambda own: own.at), strict=True))
                raise self._ambiguous(
                    f"The field {self._labels([side])} looks like values, and {self._labels([value])} "
                    "like ids",
                    ids | {"value": side},
                )
        if len(value.counts) > 2 and not value.is_boolean and not value.mostly(re.compile(r"\W*\d").match, 0):
            raise self._ambiguous("The third field holds words, which are no values", first="table")

    def _suits_values(self, side: Field, other: Field, value: Field) -> bool:
        """Whether a side has so few ids that it is a scale, where the values would make better ids."""
        if side.is_text or not 1 < len(side.counts) <= 101 or value.has_fractions:
            return False
        if value.is_text:
            return len(value.counts) > 2 and max(side.numbers) <= 10 and self._options.on_bad_line == "error"
        count = len(side.cells)
        as_read, swapped = (
            count - len(set(zip(other.cells, own.cells, strict=True))) for own in (side, value)
        )
        # Entries seldom repeat a pair. Where the other ids never recur, only the look of the scale can tell.
        is_untested = (
            other.repeats < 0.1 * count
            and len(value.counts) > 4 * len(side.counts)
            and max(side.numbers) <= 10
        )
        return count >= 8 and (
            as_read > max(4 * swapped, count // 20)
            or (swapped <= as_read and (side.has_fractions or is_untested))
        )

    def _check_pairs(self, *sides: Field) -> None:
        if "value" in find_roles(self._head.names) or self._options.layout == "triples":
            raise self._too_few("Values are expected, and a value needs a row and a column.")
        if any(own.has_fractions for own in sides):
            raise self._too_few("One looks like values, and a value needs a row and a column.")
        if any(own.has_dates or names_a(own.name, "stamp") for own in sides):
            raise self._too_few("One holds times.")
        if any(own.mostly(_UNSPLIT.search) for own in sides) or (
            self._head.has_header and not all(own.name for own in sides)
        ):
            raise self._too_few("One has no name, or seems to hold another delimiter.")

    def _grid(self) -> Reading:
        names, options = self._head.names, self._options
        ignored = {find_field(names, "ignore_fields", wanted) for wanted in options.ignore_fields}
        usable = [own for own in self.live if own.at not in ignored]
        ids = self._id_field(usable) if options.id_field is None and usable else None
        if options.id_field is not None and (options.id_field != "none" or "none" in names):
            ids = self.fields[find_field(names, "id_field", options.id_field)]
        roles = {"id": ids.at} if ids else {}
        if ids and ids.has_dates and ids.repeats and self._clock and self._clock.at not in ignored:
            roles["clock"] = self._clock.at
        # With no header, a field that is blank so far may yet hold values further down.
        start = ids.at if ids is self.live[0] else 0
        values = [
            own for own in self.fields[start:] if own.at not in ignored and own.at not in roles.values()
        ]
        texts = self._text_fields(values[:1000])
        if not (others := [own.at for own in values if own not in texts]):
            raise Refusal("too_few_fields", f"No field is left for the grid's values: {self._description()}.")
        return Reading("grid", roles, others)

    def _text_fields(self, fields: list[Field]) -> set[Field]:
        """Dates and descriptions are no part of a grid.

        Categories, and numbers with units, could be of a table.
        """
        words = {own: [cell for cell in own.counts if rough_number(cell) is None] for own in fields}
        # The one word among a field's numbers, such as `..`, marks a blank, and a field of blanks is no text.
        markers = {own[0] for field, own in words.items() if len(own) == 1 and field.numbers}
        is_strict = self._options.on_bad_line == "error"
        texts = [
            own
            for own in fields
            if not markers.issuperset(words[own])
            and (not own.numbers or (is_strict and own.is_text and len(words[own]) > 2))
        ]
        unclear = [
            own
            for own in texts
            if not (own.has_dates or own is self._clock)
            and (1 < len(own.counts) <= own.repeats or bare_numbers(words[own]))
        ]
        if unclear:
            left_out = [
                *unclear[:100],
                *(self.fields[find_field(self._head.names, "", own)] for own in self._options.ignore_fields),
            ]
            raise Refusal(
                "text_field",
                f"The grid has text, such as {shown(words[unclear[0]][0])}, in "
                f"{self._labels(unclear, 100)}. To leave it "
                f"out, set {self._advice(('ignore_fields', own) for own in left_out)}. To keep it, set "
                "`layout=table`. If it "
                "is the row ids, name it as `id_field`. For triples, set `row_field`, `column_field` and "
                "`value_field`.",
            )
        return set(texts)

    def _id_field(self, fields: list[Field]) -> Field | None:
        """A grid's row ids: its first field, or else distinct text under a name such as `user`."""
        first = fields[0]
        named = [own for own in fields[1:1000] if own.name and names_ids(own.name)]
        if (
            first.name
            and (not first.is_text or first.has_dates)
            and len(named) == 1
            and named[0].is_text
            and not named[0].repeats
        ):
            return named[0]
        if first.is_text or self._source.has_index or (self._head.has_header and names_ids(first.name)):
            return first
        # With no name to go by, ids may show by their size although a few come twice.
        repeats = first.repeats > 0.1 * len(first.cells) * (not first.name)
        if self._head.names[:2] == ["0", "1"] or len(first.cells) < 2 or repeats or not first.could_be_ids:
            return None
        values = [number for own in fields[1:200] for number in own.numbers if number]
        is_beyond = bool(values) and not any(min(values) <= own <= max(values) for own in first.numbers)
        is_ordered = len(first.cells) > 2 and first.numbers == sorted(first.numbers)
        if is_beyond or (not first.repeats and (len(first.cells) >= 8 or is_ordered)):
            raise Refusal(
                "ambiguous_id_field",
                f"The grid's first field, which begins {listed(first.cells[:3])}, could be row ids or "
                "values. "
                f"For ids, set {self._advice([('id_field', first)])}. For values, set `id_field=none`.",
            )
        return None

    def _labels(self, fields: Iterable[Field], most: int = 20) -> str:
        return listed([str(own.label)[:40] for own in fields], most)

    def _description(self) -> str:
        if self._head.has_header:
            return f"the fields are {listed(self._head.names)}"
        return f"the {len(self.fields)} fields have no names, and begin {listed([*self._head.sample, []][0])}"

    def _advice(self, settings: Iterable[tuple[str, Field]]) -> str:
        def spelled(field: Field) -> str | int:
            is_plain = re.fullmatch(r"\w[\w .-]{0,39}", field.name) and field.name != "none"
            return field.name if is_plain and self._head.names.count(field.name) == 1 else field.at

        *others, last = (f"`{option}={spelled(field)}`" for option, field in settings)
        return f"{', '.join(others)} and {last}" if others else last

    def _too_few(self, reason: str) -> Refusal:
        found = "one field" if len(self.live) < 2 else "two fields that could be ids"
        return Refusal(
            "too_few_fields",
            f"The file has only {found}: {self._description()}. {reason} If each line is a row and a "
            "column, set "
            "`value_field=none`. If it has more fields, set `delimiter`. For a narrow grid, set "
            "`layout=grid`, "
            "and for a series or other records `layout=table`.",
        )

    def _ambiguous(
        self, reason: str, roles: Mapping[str, Field] | None = None, first: str = "triples"
    ) -> Refusal:
        """The advice for triples completes `roles` by a guess. The `first` reading is the likelier."""
        likely = (
            {role: own for role in ROLES[:3] for own in self._rivals(role, {})[:1]}
            if roles is None
            else dict(roles)
        )
        free = sorted(
            (own for own in self._free(likely) if not self._is_margin(own)),
            key=lambda own: own in self._times,
        )
        likely |= zip(
            [side for side in _SIDES if side not in likely],
            (own for own in free if own.could_be_ids),
            strict=False,
        )
        numbers = [own for own in free if own not in likely.values() and not own.is_text]
        if numbers:
            likely.setdefault("value", min(numbers, key=lambda own: len(own.counts) < 2))
        triples = "`row_field`, `column_field` and `value_field`"
        if likely.keys() >= set(ROLES[:3]):
            triples = (
                self._advice((f"{role}_field", likely[role]) for role in ROLES[:3]) + ", or other fields"
            )
        sides = "`row_field` and `column_field`"
        if likely.keys() >= set(_SIDES):
            sides = self._advice((f"{side}_field", likely[side]) for side in _SIDES)
        advice = {
            "triples": f"For triples, set {triples}.",
            "grid": "For a grid, set `layout=grid`, with `id_field` and `ignore_fields` if need be.",
            "table": "For records with fields of any type, set `layout=table`.",
            "pairs": f"For interactions, set `value_field=none`, with {sides}.",
        }
        if all(own.is_text for own in self.live[1:]) and self.live[-1].has_blanks:
            advice["lists"] = LISTS_ADVICE
        return Refusal(
            "ambiguous_layout",
            " ".join([f"{reason}: {self._description()}.", advice.pop(first), *advice.values()]),
        )
