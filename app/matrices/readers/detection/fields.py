"""What can be told of each field of a table, before its layout is chosen."""

import re
from collections.abc import Iterable, Sequence

from app.matrices.readers.context import Context
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.names import ROLES, find_roles, names_index, names_time, plainness
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.text.cells import (
    column_of,
    is_date,
    is_number,
    is_time,
    is_whole,
    mostly_text,
    used_width,
)

# A name that needs no more care in a query than its spaces do.
_PLAIN_NAME = re.compile(r"\w[\w .-]{0,39}")


def find_field(names: list[str], width: int, wanted: str) -> int | None:
    """The position that an option means: by a name, in any case, or else by its number."""
    folded = [name.casefold() for name in names]
    for each, name in ((names, wanted.strip()), (folded, wanted.strip().casefold())):
        if each.count(name) == 1:
            return each.index(name)
    is_position = wanted.isascii() and wanted.isdigit() and len(wanted) < 10 and int(wanted) < width
    return int(wanted) if is_position else None


class Fields:
    """A table's fields, as its header and first records show them."""

    def __init__(self, head: Head, context: Context) -> None:
        self.head, self.options = head, context.options
        self.width = len(head.names) if head.names else max(map(used_width, head.body))
        self.names = head.names or [""] * self.width
        self.roles = find_roles(self.names)
        self.given_time = self._given_time()
        # Those that may be ids or values.
        self.live = [
            at
            for at in range(self.width)
            if at != self.given_time and (self.names[at] or any(self.column(at)))
        ]

    def _given_time(self) -> int | None:
        wanted = self.options.time_field
        return None if wanted is None or wanted == "none" else self.position("time_field", wanted)

    def column(self, position: int) -> list[str]:
        return column_of(self.head.body, position)

    def label(self, position: int) -> str | int:
        return self.names[position] or position

    def labels(self, positions: Sequence[int], most: int = 20) -> str:
        return listed([str(self.label(at))[:40] for at in positions], most)

    def spelt(self, position: int) -> str:
        """The field as an option would name it."""
        name = self.names[position]
        is_usable = _PLAIN_NAME.fullmatch(name) and name != "none" and self.names.count(name) == 1
        return name if is_usable else str(position)

    def advice(self, settings: Iterable[tuple[str, int]]) -> str:
        *others, last = (f"`{option}={self.spelt(at)}`" for option, at in settings)
        return f"{', '.join(others)} and {last}" if others else last

    def position(self, option: str, wanted: str) -> int:
        if (found := find_field(self.head.names or [], self.width, wanted)) is not None:
            return found
        raise Refusal("unknown_field", f"`{option}` is {shown(wanted)}, but {self.description()}.")

    def description(self) -> str:
        if self.head.names:
            return f"the fields are {listed(self.names)}"
        return f"the {self.width} fields have no names, and begin {listed(self.head.body[0][: self.width])}"

    def ambiguous(self, reason: str, value: int | None = None) -> Refusal:
        """`value` is the field that seems to hold the values, if the caller can tell."""
        likely = self._likely_roles(value)
        triples = "`row_field`, `column_field` and `value_field`"
        if len(likely) == len(ROLES):
            triples = self.advice((f"{role}_field", likely[role]) for role in ROLES) + ", or other fields"
        return Refusal(
            "ambiguous_layout",
            f"{reason}: {self.description()}. For triples, set {triples}. For a grid, set `layout=grid`, "
            "with `id_field` and `ignore_fields` if need be. For records with fields of any type, set "
            "`layout=table`. For interactions, set `value_field=none` or `layout=lists`.",
        )

    def _likely_roles(self, value: int | None) -> dict[str, int]:
        """A guess that is good enough for advice."""
        likely = {role: ats[0] for role, ats in self.roles.items()}
        likely |= self.given_roles(ROLES[:2] if self.options.value_field == "none" else ROLES)
        likely |= {} if value is None else {"value": value}
        free = [at for at in self.live[:20] if at not in likely.values() and not self.is_index(at)]
        # Ids that look like times come last, and values that never vary.
        ids = sorted(filter(self.could_be_ids, free), key=self.holds_times)
        likely |= zip([side for side in ROLES[:2] if side not in likely], ids, strict=False)
        numbers = [at for at in free if at not in likely.values() and not mostly_text(self.column(at))]
        for at in sorted(numbers, key=lambda at: (self.holds_times(at), len(set(self.column(at))) < 2))[:1]:
            likely.setdefault("value", at)
        return likely

    def could_be_ids(self, position: int) -> bool:
        column = self.column(position)
        return mostly_text(column) or all(cell and (is_whole(cell) or not is_number(cell)) for cell in column)

    def are_pairs(self, row: int, column: int) -> bool:
        """Whether hardly any two lines agree in both fields, as holds of the ids of entries."""
        pairs = list(zip(self.column(row), self.column(column), strict=False))
        return len(set(pairs)) >= 0.95 * len(pairs)

    def is_index(self, position: int) -> bool:
        """Whether the field is the first, and is named as a saved frame's index is."""
        return self.head.names is not None and position == self.live[0] and names_index(self.names[position])

    def holds_dates(self, position: int) -> bool:
        column = [cell for cell in self.column(position) if cell]
        return sum(map(is_date, column)) > 0.9 * len(column)

    def holds_times(self, position: int) -> bool:
        column = [cell for cell in self.column(position) if cell]
        return names_time(self.names[position]) or sum(map(is_time, column)) > 0.9 * len(column)

    def given_roles(self, roles: Sequence[str]) -> dict[str, int]:
        """The positions of those of `roles` that the options name."""
        given = {
            role: self.position(f"{role}_field", wanted)
            for role in roles
            if (wanted := getattr(self.options, f"{role}_field")) is not None
        }
        if len({*given.values(), self.given_time}) <= len(given):
            detail = "`row_field`, `column_field`, `value_field` and `time_field` must differ."
            raise Refusal("conflicting_options", detail)
        return given

    def named_roles(self, roles: Sequence[str], given: dict[str, int], context: Context) -> dict[str, int]:
        """The positions of the other `roles`, where their names show them."""
        named = {
            role: [at for at in self.roles.get(role, []) if at not in (*given.values(), self.given_time)]
            for role in roles
            if role not in given
        }
        if len(self.live) > len(roles):
            named |= {
                role: [self._plainest(role, ats, context)] for role, ats in named.items() if len(ats) > 1
            }
        return {role: ats[0] for role, ats in named.items() if len(ats) == 1}

    def _plainest(self, role: str, rivals: list[int], context: Context) -> int:
        """Of fields named for the same thing. One that is mostly blank, or text for values, is no rival."""

        def is_unfit(at: int) -> bool:
            column = self.column(at)
            return 2 * sum(map(is_number if role == "value" else bool, column)) <= len(column)

        ranks = {at: (is_unfit(at), plainness(self.names[at], role)) for at in rivals[:100]}
        best, second, *_ = sorted(ranks, key=ranks.__getitem__)
        if ranks[best] == ranks[second] or not {"row", "column"} <= set(self.roles):
            raise self.ambiguous(f"The {role} could be any of {self.labels(rivals)}")
        context.read_as.setdefault("passed_over", []).extend(self.label(at) for at in ranks if at != best)
        if not is_unfit(second):
            context.warn(
                "rival_fields",
                f"The {role} was taken from {self.labels([best])}. To take it from {self.labels([second])}, "
                f"set {self.advice([(f'{role}_field', second)])}.",
            )
        return best
