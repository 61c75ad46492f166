"""What a client may say about its file of attributes."""

from typing import Literal, get_args

from pydantic import Field, field_validator

from app.matrices.readers.options import FIELD_HINT, FileOptions
from core.attributes import Kind

Side = Literal["rows", "columns"]
SIDES: tuple[Side, Side] = get_args(Side)


class AttributeOptions(FileOptions):
    id_field: str | None = Field(
        None, description=f"The field of ids. {FIELD_HINT} Default: one named as ids are, or the first."
    )
    ignore_fields: list[str] = Field([], description=f"Fields to leave out; repeatable. {FIELD_HINT}")
    names: list[str] = Field(
        [], description="The fields' names in order, for a file with no header; repeatable."
    )
    kinds: list[str] = Field(
        [],
        description="`FIELD:KIND`, with `number`, `category`, `tags` or `label`; repeatable. "
        "Default: told by the field's values.",
    )
    duplicates: Literal["last", "first", "error"] | None = Field(
        None,
        description="Which line to keep of an id that has several. Default: the last, unless many ids have "
        "several, whose words are then their tags.",
    )
    public: bool | None = Field(
        None,
        description="For rows: whether a read key may see and filter on the file's fields. "
        "Default: no, but a POST leaves a stored field as it is.",
    )

    @field_validator("names")
    @classmethod
    def _split_one_list(cls, names: list[str]) -> list[str]:
        if any("\0" in name for name in names):
            raise ValueError("a name cannot hold a NUL character")
        return [name.strip() for name in (names[0].split(",") if len(names) == 1 else names)]

    @field_validator("kinds")
    @classmethod
    def _field_and_kind(cls, kinds: list[str]) -> list[str]:
        for field, _, kind in (each.rpartition(":") for each in kinds):
            if not field or kind not in get_args(Kind):
                raise ValueError("give FIELD:KIND, where KIND is number, category, tags or label")
        return kinds
