"""What is known of ids apart from their entries: a film's title and genres, a person's age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from core.ids import Ids

# Nothing is learned from a label, such as a title. Only tags have several levels for one id.
Kind = Literal["number", "category", "tags", "label"]


@dataclass(frozen=True, eq=False)
class Field:
    """One attribute. Line k has the levels `codes[starts[k]:starts[k + 1]]`, and none where it is blank."""

    name: str
    kind: Kind
    # The distinct texts, as they were spelled. For a number, `numbers` has each one's value.
    levels: Ids
    numbers: np.ndarray
    starts: np.ndarray
    codes: np.ndarray
    # Whether a read key may see this field of rows. It may see every field of columns.
    public: bool = False

    @staticmethod
    def of(
        name: str, kind: Kind, cells: Sequence[Sequence[str]], numbers: Mapping[str, float] | None = None
    ) -> "Field":
        """Build a field from each line's texts and, for a number, what each text stands for."""
        texts = [text for cell in cells for text in cell]
        levels = Ids.of(list(dict.fromkeys(texts)))[0]
        values = np.array([numbers[text] for text in levels.texts()] if numbers else [], np.float64)
        starts = np.cumsum([0, *map(len, cells)], dtype=np.int64)
        return Field(name, kind, levels, values, starts, levels.lookup(texts).astype(np.int32))

    @property
    def nbytes(self) -> int:
        return self.levels.nbytes + self.numbers.nbytes + self.starts.nbytes + self.codes.nbytes

    @property
    def lines(self) -> np.ndarray:
        """The line that each of `codes` belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def cell(self, line: int) -> list[str]:
        return self.levels.texts(self.codes[self.starts[line] : self.starts[line + 1]])

    def take(self, lines: np.ndarray) -> "Field":
        """The field with only these lines, and only the levels that they use. Line -1 is blank."""
        sizes = np.append(np.diff(self.starts), 0)[lines]
        starts = np.append(0, np.cumsum(sizes))
        chosen = np.repeat(self.starts[lines] - starts[:-1], sizes) + np.arange(starts[-1])
        used, codes = np.unique(self.codes[chosen], return_inverse=True)
        numbers = self.numbers[used] if self.kind == "number" else self.numbers
        return replace(
            self, levels=self.levels.take(used), numbers=numbers, starts=starts, codes=codes.astype(np.int32)
        )


@dataclass(frozen=True, eq=False)
class Attributes:
    """A table for one side. Its lines are in the order of `ids`, which need have no entries."""

    ids: Ids
    fields: tuple[Field, ...]

    @staticmethod
    def of(texts: Sequence[str], fields: Sequence[Field]) -> "Attributes":
        """Build a table from distinct ids, and fields with a line for each in the same order."""
        ids, positions = Ids.of(texts)
        return Attributes(ids, tuple(field.take(np.argsort(positions)) for field in fields))

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + sum(field.nbytes for field in self.fields)

    def take(self, lines: np.ndarray) -> "Attributes":
        """The table with only these lines, which must ascend."""
        return Attributes(self.ids.take(lines), tuple(field.take(lines) for field in self.fields))


# The attributes of the rows, and those of the columns.
BothSides = tuple[Attributes | None, Attributes | None]
