"""What can be told of each field of a table, before its layout is chosen."""

from collections.abc import Sequence

from app.matrices.readers.context import Context
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.names import find_roles, names_time
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.text.cells import column_of, is_number, is_time, is_whole, mostly_text, used_width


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

    def position(self, option: str, wanted: str) -> int:
        if (found := find_field(self.head.names or [], self.width, wanted)) is not None:
            return found
        raise Refusal("unknown_field", f"`{option}` is {shown(wanted)}, but {self.description()}.")

    def description(self) -> str:
        if self.head.names:
            return f"the fields are {listed(self.names)}"
        return f"the {self.width} fields have no names, and begin {listed(self.head.body[0][: self.width])}"

    def ambiguous(self, reason: str) -> Refusal:
        return Refusal(
            "ambiguous_layout",
            f"{reason}: {self.description()}. For triples set `row_field`, `column_field` and `value_field`. "
            "For a grid set `layout=grid`, with `id_field` and `ignore_fields` if need be. For interactions, "
            "which have no values, set `value_field=none` or `layout=lists`.",
        )

    def could_be_ids(self, position: int) -> bool:
        column = self.column(position)
        return mostly_text(column) or all(cell and (is_whole(cell) or not is_number(cell)) for cell in column)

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

    def named_roles(self, roles: Sequence[str], given: dict[str, int]) -> dict[str, int]:
        """The positions of the other `roles`, where their names show them."""
        named = {
            role: [at for at in self.roles.get(role, []) if at not in (*given.values(), self.given_time)]
            for role in roles
            if role not in given
        }
        if any(len(ats) > 1 for ats in named.values()) and len(self.live) > len(roles):
            raise self.ambiguous("Several fields have names for the same thing")
        return {role: ats[0] for role, ats in named.items() if len(ats) == 1}
