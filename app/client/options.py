"""The keyword arguments of the client's methods, for editors and type checkers. The service checks them.

A recipe's fields are not listed: `train` and `refine` pass on whatever they are given.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

Side = Literal["rows", "columns"]
# A name in the header, or a 0-based position.
Field = str | int
# Text, a whole number or a time. The service keeps it as text.
Id = Any


class Keyed(TypedDict, total=False):
    """The client makes up a key for each call. Give your own to make a call safe to repeat in a new run."""

    idempotency_key: str | None


class FileKeywords(TypedDict, total=False):
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    missing: str | float | Sequence[str | float] | None
    missing_fields: str | Sequence[str] | None
    day_first: bool | None
    totals: Literal["skip", "keep"] | None
    on_bad_line: Literal["error", "skip"] | None
    member: str | None
    sheet: Field | None
    id_field: Field | None
    ignore_fields: Field | Sequence[Field] | None


class ReadKeywords(FileKeywords, Keyed, total=False):
    layout: Literal["triples", "grid", "lists", "baskets", "table"] | None
    prefer: Literal["table"] | None
    row_field: Field | None
    column_field: Field | None
    value_field: Field | None
    time_field: Field | None
    action_field: Field | None
    kinds: Sequence[str] | None
    symmetric: bool | None
    duplicates: str | None


class CompleteKeywords(ReadKeywords, total=False):
    scale: Literal["global", "column"] | None
    transform: float | str | None
    factors: int | None
    refine: Mapping[str, Any] | None


class AttributeKeywords(FileKeywords, Keyed, total=False):
    names: Sequence[str] | None
    kinds: Sequence[str] | None
    public: bool | None
    duplicates: str | None


class Versioned(TypedDict, total=False):
    version: int | None


class FillKeywords(FileKeywords, Versioned, total=False):
    interval: float | None
    draws: int | None
    seed: int | None


class UpdateKeywords(Keyed, Versioned, total=False):
    refit: bool | Literal["auto"] | None
    promote: bool | Literal["auto"] | None


class EvaluateKeywords(Keyed, Versioned, total=False):
    revision: int | None
    include_trained: bool | None


class EraseKeywords(Keyed, total=False):
    whole_rows: Iterable[Any]
    whole_columns: Iterable[Any]


class CompareKeywords(Keyed, total=False):
    recipes: Sequence[Mapping[str, Any]] | None
    revision: int | None
    seeds: int | Sequence[int] | None
    split: Mapping[str, Any] | None


class QueryKeywords(Versioned, total=False):
    unknown: Literal["fallback", "error"] | None


class PredictKeywords(QueryKeywords, total=False):
    clip: bool | None
    interval: float | None


class ListKeywords(QueryKeywords, total=False):
    column: Id
    rows: Iterable[Id] | None
    columns: Iterable[Id] | None
    by: Literal["relevance", "value"] | None
    n: int | None
    offset: int | None
    exclude: Iterable[Id] | None
    candidates: Iterable[Id] | None
    min_entries: int | None
    where: Mapping[str, Any] | None
    max_per: Mapping[str, int] | None
    include: str | Sequence[str] | None


class RecommendKeywords(ListKeywords, PredictKeywords, total=False):
    known: Mapping[Id, float] | None
    history: Iterable[Id] | None
    order: Literal["highest", "lowest"] | None
    exclude_known: bool | None
    explain: bool | None


class FoldInKeywords(PredictKeywords, total=False):
    rows: Iterable[Id] | None
    columns: Iterable[Id] | None
    attributes: Mapping[str, Any] | None
