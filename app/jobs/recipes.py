"""The request bodies that hold a recipe, and how a stored request becomes the engine's recipe.

The bodies are generated from `core/recipe.py` and `core/algorithms.py`, so a field or an algorithm that is
added there needs no change here.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self, Union, get_args

from pydantic import BeforeValidator, Field, TypeAdapter, WrapValidator, create_model, model_validator

from app.http.conventions import Body, Name
from core.algorithms import RANKERS, REFINERS, TRAINERS, Algorithm
from core.recipe import (
    Choosable,
    Preset,
    RankingRecipe,
    RefineRecipe,
    Split,
    TrainRecipe,
    simple_fields,
    words_of,
)
from core.version import stored_recipe

# Each field's name, with its type and its default, as `create_model` takes them.
Fields = dict[str, Any]


class MatrixPart(Body):
    """A part of the split that is a matrix of its own. Its newest revision is taken."""

    matrix: Name


def _body_fields(recipe: type) -> Fields:
    """Return the simple fields of a recipe, or of an algorithm's options, as fields of a request body."""
    return {name: _body_field(field) for name, field in simple_fields(recipe).items()}


def _body_field(field: dataclasses.Field[Any]) -> tuple[Any, Any]:
    if (words := words_of(field.type)) and float in get_args(field.type):
        return _number_or(Literal[words], str, field)
    return field.type, Field(field.default, **field.metadata)


def _number_or(other: Any, sent_as: Any, field: dataclasses.Field[Any], remark: str = "") -> tuple[Any, Any]:
    """Return a field that takes a bounded number, or an `other` if the input is an instance of `sent_as`.

    A plain union would report a bad input once for each of its members.
    """
    bounds = dict(field.metadata)
    description = bounds.pop("description") + remark
    number: Any = Annotated[float, Field(strict=True, allow_inf_nan=False, **bounds)]
    as_number, as_other = TypeAdapter(number), TypeAdapter(other)

    def validate(value: Any) -> Any:
        return (as_other if isinstance(value, sent_as) else as_number).validate_python(value)

    return Annotated[number | other, BeforeValidator(validate)], Field(field.default, description=description)


def _optional(name: str) -> Any:
    """Return the default and the description of a nested part of `TrainRecipe`."""
    field = TrainRecipe.__dataclass_fields__[name]
    return Field(field.default, **field.metadata)


def _title(name: str) -> str:
    return "".join(map(str.capitalize, name.split("_")))


_OPTIONS = {
    name: create_model(f"{_title(name)}Options", __base__=Body, **_body_fields(algorithm.options))
    for name, algorithm in (TRAINERS | REFINERS | RANKERS).items()
}


def _body_for_each(
    algorithms: Mapping[str, Algorithm],
    default: str,
    title: str,
    fields_for: Callable[[Algorithm], Fields],
    base: type[Body] = Body,
) -> Any:
    """Return a union with one body for each algorithm, so that `options` has that algorithm's type."""
    members: dict[str, Any] = {}
    for name, algorithm in algorithms.items():
        own: Fields = fields_for(algorithm) | {
            "algorithm": (Literal[name], name if name == default else ...),
            "options": (_OPTIONS[name], Field(default_factory=_OPTIONS[name])),
        }
        members[name] = create_model(_title(name) + title, __base__=base, __doc__=algorithm.summary, **own)

    def choose(value: Any) -> Any:
        # Pydantic's discriminator allows no default, and puts its tag into the path of each error.
        if not isinstance(value, dict):
            raise ValueError("must be an object")
        name = value.get("algorithm", default)
        if not isinstance(name, str) or name not in members:
            raise ValueError(f"algorithm {str(name)[:40]!r} is unknown, so use one of {', '.join(members)}")
        return members[name].model_validate(value)

    return Annotated[Union[tuple(members.values())], BeforeValidator(choose)]  # noqa: UP007


def refine_body(title: str, extra: Fields) -> Any:
    """Return the body of a refinement, with the `extra` fields that its route takes."""

    def fields_for(refiner: Algorithm) -> Fields:
        rounds = Field(refiner.max_rounds, **simple_fields(RefineRecipe)["max_rounds"].metadata)
        return _body_fields(RefineRecipe) | {"max_rounds": (int, rounds)} | extra

    return _body_for_each(REFINERS, RefineRecipe.algorithm, title, fields_for)


Refinement = refine_body("Refinement", {})
Ranking = _body_for_each(RANKERS, RankingRecipe.algorithm, "Ranking", lambda _: _body_fields(RankingRecipe))
_RANKING = TypeAdapter(Ranking)


def _check_ranking(value: Any, _: Any) -> Any:
    if isinstance(value, str) and value != "auto":
        raise ValueError('must be "auto", null or an object')
    return value if value in ("auto", None) else _RANKING.validate_python(value)


# A plain union would report a bad input once for each of its members.
RankingChoice: Any = Annotated[Ranking | Literal["auto"] | None, WrapValidator(_check_ranking)]


def ranking_request(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a ranking as a request stores it, with its defaults."""
    return _RANKING.validate_python(dict(given)).model_dump()


_HELD_OUT: Fields = {
    part: _number_or(MatrixPart, dict | MatrixPart, simple_fields(Split)[part], " Or a matrix.")
    for part in ("validation", "test")
}
SplitBody = create_model("Split", __base__=Body, **_body_fields(Split) | _HELD_OUT)
SPLIT_FIELD: Fields = {"split": (SplitBody, SplitBody())}


class _WithPreset(Body):
    preset: Literal["best"] | None = _optional("preset")
    choose: list[Choosable] | None = Field(
        None, max_length=5, description="What the preset chooses. The default is whatever is not given."
    )

    @model_validator(mode="after")
    def _choose_what_is_not_given(self) -> Self:
        if self.choose is not None and not self.preset:
            raise ValueError("choose needs a preset")
        if self.preset and self.choose is None:
            given, refine = set(self.model_fields_set), getattr(self, "refine", None)
            own = refine.model_fields_set if refine else set()
            if own & {"algorithm", "options"} or ("refine" in given and not refine):
                given.add("refiner")
            if "max_rounds" in own:
                given.add("rounds")
            self.choose = [name for name in get_args(Choosable) if name not in given]
        return self


def train_body(title: str, extra: Fields, without: tuple[str, ...] = ()) -> Any:
    """Return the body of a training, with the `extra` fields that its route takes and `without` others."""
    fields = {name: field for name, field in _body_fields(TrainRecipe).items() if name not in without}
    fields["refine"] = Refinement | None, _optional("refine")
    fields["ranking"] = RankingChoice, _optional("ranking")
    return _body_for_each(TRAINERS, TrainRecipe.algorithm, title, lambda _: fields | extra, _WithPreset)


def to_split(split: Mapping[str, Any]) -> Split:
    """Return the engine's split, in which a part that is a separate matrix has fraction 0."""
    fractions: Fields = {name: 0.0 if isinstance(part, dict) else part for name, part in split.items()}
    return Split(**fractions)


def to_refine_recipe(request: Mapping[str, Any]) -> RefineRecipe:
    return stored_recipe(RefineRecipe, _fields_in(request, RefineRecipe))


def to_train_recipe(request: Mapping[str, Any], most_factors: int) -> TrainRecipe:
    given = _fields_in(request, TrainRecipe)
    if "split" in given:
        given["split"] = to_split(given["split"])
    if given.get("refine"):
        given["refine"] = to_refine_recipe(given["refine"])
    if isinstance(given.setdefault("ranking", None), dict):
        given["ranking"] = RankingRecipe(**given["ranking"])
    if given.get("preset"):
        given["preset"] = Preset(tuple(request["choose"]), most_factors)
    return TrainRecipe(**given)


def _fields_in(request: Mapping[str, Any], recipe: type) -> dict[str, Any]:
    return {field.name: request[field.name] for field in dataclasses.fields(recipe) if field.name in request}
