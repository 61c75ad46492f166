"""Recipes on the wire, built from the engine's tables: an algorithm added there has a typed body here."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal, Self, Union, get_args, get_type_hints

from pydantic import BeforeValidator, Field, TypeAdapter, create_model, model_validator

from app.http.conventions import Body, Name
from core.algorithms import RANKERS, REFINERS, TRAINERS, Algorithm
from core.recipe import Choosable, Preset, RankingRecipe, RefineRecipe, Split, TrainRecipe
from core.version import stored_recipe

# A field's name, and its type and default, as `create_model` takes them.
Fields = dict[str, Any]


def fields_of(source: type, *names: str) -> Fields:
    """The named fields of one of the engine's dataclasses, or all, with their defaults, words and bounds."""
    hints = get_type_hints(source)
    return {
        field.name: (hints[field.name], Field(field.default, **field.metadata))
        for field in fields(source)
        if field.name in names or not names
    }


def _either(source: type, name: str, other: Any, is_other: Callable[[Any], bool], words: str = "") -> Fields:
    """A bounded number, or `other`. Choosing by the input's type gives one error and not one for each."""
    field = next(field for field in fields(source) if field.name == name)
    bounds = dict(field.metadata)
    description = bounds.pop("description") + words
    number: Any = Annotated[float, Field(strict=True, allow_inf_nan=False, **bounds)]
    adapters = [TypeAdapter(number), TypeAdapter(other)]
    kind = Annotated[
        number | other, BeforeValidator(lambda value: adapters[is_other(value)].validate_python(value))
    ]
    return {name: (kind, Field(field.default, description=description))}


class MatrixPart(Body):
    """A part of the split that is a matrix of its own. Its newest revision is taken."""

    matrix: Name


def _part(name: str) -> Fields:
    return _either(
        Split, name, MatrixPart, lambda value: isinstance(value, dict | MatrixPart), " Or a matrix."
    )


SplitBody = create_model(
    "Split", __base__=Body, **_part("validation"), **_part("test"), **fields_of(Split, "seed", "by")
)
SPLIT_FIELD: Fields = {"split": (SplitBody, SplitBody())}


def _title(name: str) -> str:
    return "".join(map(str.capitalize, name.split("_")))


_OPTIONS = {
    name: create_model(f"{_title(name)}Options", __base__=Body, **fields_of(algorithm.options))
    for name, algorithm in (TRAINERS | REFINERS | RANKERS).items()
}


def _one_of(
    title: str,
    table: Mapping[str, Algorithm],
    default: str,
    shared: Callable[[Algorithm], Fields],
    base: type[Body] = Body,
) -> Any:
    """A body whose `options` have the type that its `algorithm` calls for."""
    members: dict[str, Any] = {}
    for name, algorithm in table.items():
        own: Fields = {
            "algorithm": (Literal[name], name if name == default else ...),
            **shared(algorithm),
            "options": (_OPTIONS[name], Field(default_factory=_OPTIONS[name])),
        }
        members[name] = create_model(_title(name) + title, __base__=base, __doc__=algorithm.summary, **own)

    def choose(value: Any) -> Any:
        # Not pydantic's discriminator, which allows no default and puts its tag into each error's path.
        if not isinstance(value, dict):
            raise ValueError("must be an object")
        name = value.get("algorithm", default)
        if not isinstance(name, str) or name not in members:
            raise ValueError(f"algorithm {str(name)[:40]!r} is unknown, so use one of {', '.join(members)}")
        return members[name].model_validate(value)

    return Annotated[Union[tuple(members.values())], BeforeValidator(choose)]  # noqa: UP007


def refine_body(title: str, extra: Fields) -> Any:
    def shared(algorithm: Algorithm) -> Fields:
        bounds = next(dict(field.metadata) for field in fields(RefineRecipe) if field.name == "max_rounds")
        bounds["description"] = "Most rounds to run."
        rounds = Field(algorithm.max_rounds, **bounds)
        return fields_of(RefineRecipe, "metric", "seed", "prior") | {"max_rounds": (int, rounds)} | extra

    return _one_of(title, REFINERS, RefineRecipe.algorithm, shared)


Refinement = refine_body("Refinement", {})
_LIKED = _either(RankingRecipe, "liked", Literal["auto"], lambda value: isinstance(value, str))
Ranking = _one_of(
    "Ranking", RANKERS, RankingRecipe.algorithm, lambda _: _LIKED | fields_of(RankingRecipe, "k")
)
_LATER_STAGES: Fields = {
    "refine": (Refinement | None, Field(None, description="Refine the trained model in the same job.")),
    "ranking": (
        Ranking | None,
        Field(None, description="Add a ranker, for lists. Interactions always get one."),
    ),
}


class _WithPreset(Body):
    preset: Literal["best"] | None = Field(
        None, description="Choose the scale, transform, factors and refiner on validation. Given fields win."
    )
    choose: list[Choosable] | None = Field(
        None, max_length=5, description="What the preset chooses. The default is whatever is not given."
    )

    @model_validator(mode="after")
    def _leave_open(self) -> Self:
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


def train_body(title: str, extra: Fields) -> Any:
    shared = (
        fields_of(TrainRecipe, "factors", "max_epochs", "scale", "outliers")
        | _either(TrainRecipe, "regularization", Literal["auto"], lambda value: isinstance(value, str))
        | _either(
            TrainRecipe,
            "transform",
            Literal["none", "log", "by_skew", "auto"],
            lambda value: isinstance(value, str),
        )
        | _LATER_STAGES
    )
    return _one_of(title, TRAINERS, TrainRecipe.algorithm, lambda _: shared | extra, _WithPreset)


def to_split(split: Mapping[str, Any]) -> Split:
    """To the engine, a part that is a matrix is a fraction of 0."""
    fractions: Fields = {name: 0.0 if isinstance(part, dict) else part for name, part in split.items()}
    return Split(**fractions)


def to_refine_recipe(request: Mapping[str, Any]) -> RefineRecipe:
    given = {field.name: request[field.name] for field in fields(RefineRecipe) if field.name in request}
    return stored_recipe(RefineRecipe, given)


def to_train_recipe(request: Mapping[str, Any], most_factors: int) -> TrainRecipe:
    given = {field.name: request[field.name] for field in fields(TrainRecipe) if field.name in request}
    if "split" in given:
        given["split"] = to_split(given["split"])
    if given.get("refine"):
        given["refine"] = to_refine_recipe(given["refine"])
    if given.get("ranking"):
        given["ranking"] = RankingRecipe(**given["ranking"])
    if given.get("preset"):
        given["preset"] = Preset(tuple(request["choose"]), most_factors)
    return TrainRecipe(**given)
