"""The keyword options of the client's methods, for editors and type checkers. The service checks them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

Side = Literal["rows", "columns"]
Auto = Literal["auto"]
# A name in the header, or a 0-based position.
Field = str | int
# Text, a whole number or a time. The service keeps it as text.
Id = Any


class Keyed(TypedDict, total=False):
    """The client makes a key up for each call. Give your own to make a call safe to repeat in a new run."""

    idempotency_key: str | None


class FileOptions(TypedDict, total=False):
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    missing: str | float | Sequence[str | float] | None
    on_bad_line: Literal["error", "skip"] | None
    member: str | None
    sheet: Field | None
    id_field: Field | None
    ignore_fields: Field | Sequence[Field] | None


class ReadOptions(FileOptions, Keyed, total=False):
    layout: Literal["triples", "grid", "lists", "table"] | None
    prefer: Literal["table"] | None
    row_field: Field | None
    column_field: Field | None
    value_field: Field | None
    time_field: Field | None
    day_first: bool | None
    duplicates: str | None


class CompleteOptions(ReadOptions, total=False):
    scale: Literal["global", "column"] | None
    transform: float | str | None
    factors: int | None
    refine: Mapping[str, Any] | None


class AttributeOptions(FileOptions, Keyed, total=False):
    names: Sequence[str] | None
    kinds: Sequence[str] | None
    public: bool | None
    duplicates: str | None


class Versioned(TypedDict, total=False):
    version: int | None


class FillOptions(FileOptions, Versioned, total=False):
    interval: float | None


class Publishing(Keyed, total=False):
    refit: bool | Auto | None
    promote: bool | Auto | None


class StageOptions(Publishing, total=False):
    algorithm: str | None
    seed: int | None
    options: Mapping[str, Any] | None


class TrainOptions(StageOptions, total=False):
    model: str | None
    revision: int | None
    preset: Literal["best"] | None
    choose: Sequence[str] | None
    factors: int | None
    max_epochs: int | None
    scale: Literal["global", "column"] | None
    outliers: Literal["leave_out", "keep"] | None
    regularization: float | Auto | None
    transform: float | str | None
    split: Mapping[str, Any] | None
    refine: Mapping[str, Any] | None
    ranking: Mapping[str, Any] | None


class RefineOptions(StageOptions, Versioned, total=False):
    metric: Literal["rmse", "mae", "relative"] | None
    prior: Literal["auto", "plain", "learned"] | None
    max_rounds: int | None


class UpdateOptions(Publishing, Versioned):
    pass


class EvaluateOptions(Keyed, Versioned, total=False):
    revision: int | None
    include_trained: bool | None


class EraseOptions(Keyed, total=False):
    whole_rows: Iterable[Any]
    whole_columns: Iterable[Any]


class CompareOptions(Keyed, total=False):
    recipes: Sequence[Mapping[str, Any]] | None
    revision: int | None
    seeds: int | Sequence[int] | None
    split: Mapping[str, Any] | None


class QueryOptions(Versioned, total=False):
    unknown: Literal["fallback", "error"] | None


class PredictOptions(QueryOptions, total=False):
    clip: bool | None
    interval: float | None


class ListOptions(QueryOptions, total=False):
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
    include: str | Sequence[str] | None


class RecommendOptions(ListOptions, PredictOptions, total=False):
    known: Mapping[Id, float] | None
    order: Literal["highest", "lowest"] | None
    exclude_known: bool | None
    explain: bool | None


class FoldInOptions(PredictOptions, total=False):
    rows: Iterable[Id] | None
    columns: Iterable[Id] | None
    attributes: Mapping[str, Any] | None
