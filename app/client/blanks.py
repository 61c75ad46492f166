"""A DataFrame as a table to fill, and the fills put back into a copy of it."""

from __future__ import annotations

from typing import IO, TYPE_CHECKING, Any

from .answers import need_pandas
from .errors import misuse
from .frames import DIALECT, write_csv
from .spelling import text_of

if TYPE_CHECKING:
    from pandas import DataFrame

ID_FIELD = "a2bas:line"
OPTIONS = DIALECT | {"id_field": ID_FIELD}
LEVELS = ("string", "boolean", "categorical", "mixed", "mixed-integer")


class Blanks:
    """With `coded`, levels are sent as codes, so that `"NA"` or a category of numbers stays a level."""

    def __init__(self, frame: DataFrame, coded: bool) -> None:
        self._pandas, self._frame = need_pandas(), frame
        names = [text_of(name).strip() for name in frame.columns]
        is_usable = all(names) and len(set(names)) == len(names)
        self._names = names if is_usable else [f"{name}_{at}" for at, name in enumerate(names)]
        self._columns = [column.reset_index(drop=True) for _, column in frame.items()]
        self._coded = coded
        self._levels = [self._levels_of(column) for column in self._columns]

    def field(self, wanted: Any) -> str:
        """The name under which a column is sent, given its label or else its position."""
        labels = list(map(text_of, self._frame.columns))
        if text_of(wanted) in labels:
            return self._names[labels.index(text_of(wanted))]
        if isinstance(wanted, int) and 0 <= wanted < len(labels):
            return self._names[wanted]
        raise misuse(f"The frame has no column {wanted!r}.")

    def write(self, file: IO[bytes]) -> None:
        index = self._frame.index
        is_labelled = index.name is not None or index.dtype.kind not in "iu"
        if self._coded or not (is_labelled and index.nlevels == 1 and index.is_unique and not index.hasnans):
            # Mere line numbers must not be taken for the ids of another table's lines.
            index = self._pandas.Index([f"line {number}" for number in range(len(index))])
        cells = list(map(self._sent, self._columns, self._levels))
        write_csv(file, [ID_FIELD, *self._names], [index, *cells])
        file.seek(0)

    def filled(self, file: IO[bytes]) -> DataFrame:
        """Known cells never come from the answer, so they keep every digit."""
        places = zip(self._names, self._columns, strict=True)
        full = {name for name, column in places if not column.hasnans}
        answer = self._pandas.read_csv(
            file, usecols=lambda name: name not in full, dtype=object, keep_default_na=False
        )
        frame = self._frame.copy()
        for at, (name, column, levels) in enumerate(
            zip(self._names, self._columns, self._levels, strict=True)
        ):
            if name not in full and len(texts := answer[name][column.isna() & (answer[name] != "")]):
                own = self._with(column, texts, levels)
                frame.isetitem(at, own.set_axis(frame.index))
        for name in answer.columns[1:]:
            if name not in self._names:
                frame[name] = self._pandas.to_numeric(answer[name]).to_numpy()
        return frame

    def _levels_of(self, column: Any) -> dict[str, Any]:
        """Each level by its text. Numbers, dates and lists have none."""
        kind = self._pandas.api.types.infer_dtype(column)
        if kind not in LEVELS:
            return {}
        try:
            values = column.cat.categories if kind == "categorical" else column.dropna().unique()
        except TypeError:
            return {}
        if kind == "boolean":
            values = (False, True)
        return {f"L{at}" if self._coded else text_of(each).strip(): each for at, each in enumerate(values)}

    def _sent(self, column: Any, levels: dict[str, Any]) -> Any:
        if self._coded and levels:
            return column.astype(object).map({value: code for code, value in levels.items()})
        if column.dtype.kind == "f":
            return column.mask(column.abs() == float("inf"))
        return column

    def _with(self, column: Any, texts: Any, levels: dict[str, Any]) -> Any:
        pandas = self._pandas
        numbers = pandas.to_numeric(texts, errors="coerce")
        is_text = bool(levels) and pandas.api.types.is_string_dtype(column.dropna())
        if is_text or numbers.hasnans or texts.isin(levels.keys()).all():
            values = pandas.Series([levels.get(text, text) for text in texts], texts.index, object)
        else:
            values = numbers.round() if column.dtype.kind in "iu" else numbers
        if isinstance(column.dtype, pandas.CategoricalDtype):
            column = column.cat.add_categories([v for v in values.unique() if v not in column.cat.categories])
        cells = column.astype(object)
        cells[texts.index] = values.astype(object)
        try:
            return cells.astype(column.dtype)
        except (TypeError, ValueError):
            # As where a field that is wholly blank, and so of floats, is a category of the model's.
            return cells
