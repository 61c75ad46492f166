"""What a client may say about its file, and the limits that a reader keeps to."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from app.matrices.readers.cells import is_number

Format = Literal["delimited", "mtx", "json", "jsonl", "parquet", "arrow", "xlsx", "npz"]
Kind = Literal["values", "interactions", "table"]

# A space stands for any run of spaces and tabs.
DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_FORMAT_NAMES = {"csv": "delimited", "tsv": "delimited", "matrix_market": "mtx", "feather": "arrow"}
FIELD_HINT = "A name in the header, or a 0-based position."


class FileOptions(BaseModel):
    """What holds of any file, whether it has entries or attributes."""

    model_config = ConfigDict(extra="forbid")

    format: Format | None = Field(None, description="The file's format. Default: told by its content.")
    delimiter: str | None = Field(
        None, description="One character, `::`, or `comma`, `semicolon`, `tab`, `pipe`, `space`."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark. The other mark may then group thousands."
    )
    encoding: str | None = Field(None, description="A text encoding, such as `utf-8` or `shift_jis`.")
    header: bool | None = Field(None, description="Whether the first line names the fields.")
    missing: list[str] = Field(
        [], description="A value that means unknown, such as `99`; repeatable. `none`: look for no others."
    )
    missing_fields: list[str] = Field(
        [], description="A field, or a column id of triples, that `missing` is confined to; repeatable."
    )
    day_first: bool | None = Field(
        None, description="Whether 01/02/2024 is in February. Default: told by the file's other dates."
    )
    totals: Literal["skip", "keep"] = Field(
        "skip", description="What to do with a line, or a grid's field, that sums or counts the others."
    )
    on_bad_line: Literal["error", "skip"] = Field(
        "error", description="Refuse the file at its first bad line, or skip and count such lines."
    )
    member: str | None = Field(None, description="The file to read in a zip archive.")
    sheet: str | None = Field(None, description="The xlsx sheet to read: a name or a 0-based position.")

    @field_validator("format", mode="before")
    @classmethod
    def _format_by_usual_name(cls, name: object) -> object:
        return _FORMAT_NAMES.get(name, name) if isinstance(name, str) else name

    @field_validator("delimiter")
    @classmethod
    def _usable_delimiter(cls, name: str | None) -> str | None:
        if name is None:
            return None
        delimiter = DELIMITER_NAMES.get(name, name)
        if delimiter != "::" and not is_delimiter(delimiter):
            raise ValueError("give one ASCII mark, '::', or comma, semicolon, tab, pipe or space")
        return delimiter

    @field_validator("missing")
    @classmethod
    def _each_marker(cls, given: list[str]) -> list[str]:
        """`98, 99` is two. `98,99` may be one number, and `no, never` one marker, so they stay as well."""
        markers = []
        for text in given:
            parts = [] if is_number(text.strip()) else marker_parts(text)
            markers += parts if parts and all(map(is_number, parts)) else [text, *parts]
        return list(dict.fromkeys(markers))

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            # Python also has codecs that are no character set, such as zlib and punycode.
            usable = name is None or ("a.\\\n" * 2).encode(name).decode(name) == "a.\\\n" * 2
        except (LookupError, ValueError):
            usable = False
        if not usable or any(word in (name or "").lower() for word in ("idna", "puny", "escape")):
            raise ValueError("not a known text encoding; try utf-8, utf-16 or windows-1252")
        return name


class ReadOptions(FileOptions):
    """Every option is optional: an ordinary file needs none."""

    layout: Literal["triples", "grid", "lists", "baskets", "table"] | None = Field(
        None,
        description="`triples`: an entry a line. `grid`: a row a line, with empty cells unknown. "
        "`lists`: a row id, then the column ids that it has interactions with. "
        "`baskets`: lists with no row ids. `table`: a record a line, with fields of any type.",
    )
    prefer: Literal["table"] | None = Field(
        None, description="With no `layout`: read a table, unless the file is plainly of entries."
    )
    row_field: str | None = Field(None, description=f"The field of row ids. {FIELD_HINT}")
    column_field: str | None = Field(None, description=f"The field of column ids. {FIELD_HINT}")
    value_field: str | None = Field(
        None, description=f"The field of values. {FIELD_HINT} `none`: count each line as an interaction."
    )
    time_field: str | None = Field(
        None, description=f"The field of Unix times or dates. {FIELD_HINT} `none`: read no times."
    )
    action_field: str | None = Field(
        None, description=f"A log's field of kinds of event. {FIELD_HINT} `none`: count every line alike."
    )
    id_field: str | None = Field(
        None,
        description=f"A grid's or a table's field of row ids. {FIELD_HINT} `none`: it has no such field.",
    )
    ignore_fields: list[str] = Field(
        [], description=f"A grid's or a table's fields to leave out; repeatable. {FIELD_HINT}"
    )
    kinds: list[Annotated[str, Field(pattern=r".:(number|category)$")]] = Field(
        [], description="In a table, `FIELD:number` or `FIELD:category`; repeatable."
    )
    symmetric: bool | None = Field(
        None,
        description="Whether rows and columns are one set of ids, and (a, b) the same entry as (b, a). "
        "Default: true for a symmetric Matrix Market file, and for a square grid that equals its mirror.",
    )
    duplicates: Literal["last", "first", "mean", "sum", "error", "latest"] = Field(
        "latest",
        description="What to do with a pair that is given more than once. `latest` keeps the entry with the "
        "newest time, even if that is the stored one. With no times, it keeps the last.",
    )

    @property
    def asks_interactions(self) -> bool:
        return self.value_field == "none" or self.layout in ("lists", "baskets")

    @property
    def asks_triples(self) -> bool:
        fields = (self.row_field, self.column_field, self.value_field)
        is_timed = self.time_field not in (None, "none")
        return self.layout == "triples" or is_timed or any(field is not None for field in fields)

    @property
    def prefers_table(self) -> bool:
        return self.prefer == "table" and self.layout is None and not self.asks_triples

    @property
    def asks_grid(self) -> bool:
        return self.layout == "grid" or self.id_field is not None or bool(self.ignore_fields)

    @classmethod
    def of(cls, other: FileOptions) -> "ReadOptions":
        """The part of a route's own options that the reader understands."""
        shared = {*FileOptions.model_fields, "id_field", "ignore_fields"}
        return cls.model_construct(**other.model_dump(include=shared))


def marker_parts(text: str) -> list[str]:
    """The markers that `text` lists, if it lists several."""
    parts = [part.strip() for part in re.split(r",\s|;" if re.search(r",\s|;", text) else ",", text)]
    return parts if len(parts) > 1 and all(parts) else []


def is_delimiter(text: str) -> bool:
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in '"\r\n\0'


@dataclass(frozen=True)
class ReadLimits:
    unpacked_bytes: int
    line_bytes: int
    id_bytes: int
    entries: int
