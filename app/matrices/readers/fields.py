"""What a field's name and cells say of it: whether it holds ids, quantities, times or words."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from app.matrices.readers.cells import BLANKS, TRUTHS, is_number, rough_number
from app.matrices.readers.dates import looks_like_date, parse_date
from app.matrices.readers.names import is_action, names_codes
from app.matrices.readers.refusal import Refusal, listed, shown

# Each text with the number of records that have it.
Counts = Mapping[str, int]

# A field is of numbers although this share of its cells is not.
STRAYS = 0.05
_WITH_UNIT = re.compile(r"([$€£¥]?) ?(\S.*?)( ?[%$€£¥]| [^\W\d]{1,8}|)")
_FAILED_NUMBER = re.compile(r"[-+]?(inf|infinity|∞)|#[A-Z/0]+[!?]|unknown", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Field:
    """A field as the first records show it."""

    at: int
    name: str
    # A blank is empty, however the file spells it.
    cells: list[str]

    @property
    def label(self) -> str | int:
        return self.name or self.at

    @cached_property
    def counts(self) -> Counter[str]:
        return Counter(filter(None, self.cells))

    def mostly(self, test: Callable[[str], object], share: float = 0.5) -> bool:
        return sum(count for cell, count in self.counts.items() if test(cell)) > share * self.counts.total()

    @cached_property
    def numbers(self) -> list[float]:
        return [number for number in map(rough_number, self.counts) if number is not None]

    @cached_property
    def is_text(self) -> bool:
        return len(self.numbers) < len(self.counts) and not self.mostly(is_number, 0.49)

    @cached_property
    def has_dates(self) -> bool:
        return self.is_text and self.mostly(looks_like_date)

    @property
    def is_boolean(self) -> bool:
        """Whether the cells say true and false, or yes and no."""
        return len(self.counts) < 10 and {TRUTHS.get(cell.lower()) for cell in self.counts} == {"0", "1"}

    @property
    def is_flag(self) -> bool:
        """Whether the cells are 0 and 1 in no order, as the first lines of sorted ids would not be."""
        return self.counts.keys() <= {"0", "1"} and self.cells != sorted(self.cells)

    @property
    def has_actions(self) -> bool:
        """Whether most cells are plain words for kinds of event, such as `like` and `dislike`."""
        if len(self.counts) > 20:
            return False
        return self.mostly(is_action, 0.5 if sum(map(is_action, self.counts)) > 1 else 0.9)

    @property
    def has_fractions(self) -> bool:
        return len(self.numbers) == len(self.counts) and any(number % 1 for number in self.numbers)

    @property
    def has_blanks(self) -> bool:
        return self.counts.total() < len(self.cells)

    @property
    def repeats(self) -> int:
        return self.counts.total() - len(self.counts)

    @property
    def could_be_ids(self) -> bool:
        return self.is_text or not (self.has_fractions or self.has_blanks)

    @property
    def is_idle(self) -> bool:
        """Whether the field says nothing: it is constant or, with no name, has only a stray cell or two."""
        is_stray = not self.name and 50 * self.counts.total() <= max(len(self.cells), 50)
        return len(self.cells) > 4 and (is_stray or (len(self.counts) < 2 and not self.has_blanks))

    def is_told_by(self, other: "Field") -> bool:
        """Whether the records that share an id in `other` share their cell here, as they do a list price."""
        pairs = len({pair for pair in zip(other.cells, self.cells, strict=True) if pair[0]})
        return (
            other.repeats >= 8 and len(self.counts) > 2 and pairs - len(other.counts) <= 0.05 * other.repeats
        )


def find_field(names: Sequence[str], option: str, wanted: str) -> int:
    """The position that an option means: by a name, in any case, or else by its number."""
    for each, name in (
        (list(names), wanted.strip()),
        ([own.casefold() for own in names], wanted.strip().casefold()),
    ):
        if name and each.count(name) == 1:
            return each.index(name)
    if wanted.isascii() and wanted.isdigit() and len(wanted) < 10 and int(wanted) < len(names):
        return int(wanted)
    fields = listed(names) if any(names) else f"{len(names)}, with no names"
    raise Refusal("unknown_field", f"`{option}` is {shown(wanted)}, but the fields are {fields}.")


def is_blank_number(text: str) -> bool:
    return text.lower() in (*BLANKS, "unknown")


def bare_numbers(texts: Iterable[str]) -> dict[str, str]:
    """The texts that are numbers, each without its unit, as in `$4.99` or `90 min`, if they have but one."""
    numbers, measures, units = {}, {}, set[str]()
    for text in texts:
        plain = text if text.isascii() or len(text) > 100 else unicodedata.normalize("NFKC", text)
        if is_number(plain):
            numbers[text] = plain
        elif len(units) < 2 and (match := _WITH_UNIT.fullmatch(plain[:101])) and is_number(match[2]):
            measures[text] = match[2]
            units.add(match[1] + match[3].strip())
    # One word after one number may be a name, such as `12 Monkeys`.
    is_unit = len(units) == 1 and (len(measures) > 1 or not min(units).isalpha())
    return numbers | measures if is_unit else numbers


def strays_of(name: str, counts: Counts) -> tuple[float, list[str]]:
    """The share of a field's cells that are neither quantities nor dates, and their texts.

    It is 1 where the name, or leading zeros, show that digits are codes.
    """
    if names_codes(name) or any(re.fullmatch(r"0\d\d+", text) for text in counts):
        return 1, []
    numbers = bare_numbers(counts)
    others = [
        own
        for own in counts
        if own not in numbers and own.lower() not in BLANKS and not _FAILED_NUMBER.fullmatch(own)
    ]
    strays = [text for text in others if not (looks_like_date(text) and parse_date(text))]
    filled = sum(counts[text] for text in (*numbers, *others))
    return sum(map(counts.__getitem__, strays)) / filled if filled else 1, strays


def blank_words(texts: Iterable[str], na_is_a_code: bool = False) -> set[str]:
    """Among words, `none` is an answer. Among codes of two capitals so is `NA`.

    `na_is_a_code` says that the file has another way to write a blank. Then any codes in capitals will do.
    """
    texts = set(texts)
    blanks = {text for text in texts if text.lower() in BLANKS and text.lower() != "none"}
    longest = 8 if na_is_a_code else 2
    are_codes = texts - blanks and all(1 < len(text) <= longest and text.isupper() for text in texts - blanks)
    return blanks - {"NA"} if are_codes else blanks
