"""The flags that set a recipe's fields, which are generated from `core/recipe.py`.

A flag has its field's name, and the field's description as its help. It is stored under the field's path in
the request, such as `body.refine.metric`, from which `recipe_of` builds the request's body.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import Field
from typing import Any, get_args

from app.cli.flags import name_and_value, number_or_word
from core.algorithms import RANKERS, REFINERS, TRAINERS
from core.recipe import RankingRecipe, RefineRecipe, Split, TrainRecipe, simple_fields, words_of

_ROOT = "body"
# `--ranking none` stands for `"ranking": null`.
NO_RANKER = "none"
_ALGORITHMS: dict[type, Any] = {
    TrainRecipe: TRAINERS,
    RefineRecipe: REFINERS,
    RankingRecipe: [*RANKERS, NO_RANKER],
}
# The nested fields whose flags have other names. Those with None have no flag in `a2bas train`.
_FLAG_NAMES = {
    "split.seed": "split-seed",
    "split.by": "split-by",
    "refine.algorithm": "refine",
    "refine.max_rounds": None,
    "refine.seed": None,
    "ranking.algorithm": "ranking",
    "ranking.k": None,
}


def add_train_recipe(parser: ArgumentParser) -> None:
    preset = TrainRecipe.__dataclass_fields__["preset"].metadata["description"]
    parser.add_argument("--preset", dest=f"{_ROOT}.preset", metavar="best", help=preset)
    _add_fields(parser, TrainRecipe)
    _add_algorithm_options(parser)
    _add_fields(parser.add_argument_group("refining (any of these adds a refiner)"), RefineRecipe, "refine.")
    _add_fields(
        parser.add_argument_group("ranking (with none of these, the ranker is quick)"),
        RankingRecipe,
        "ranking.",
    )
    add_split(parser)


def add_refine_recipe(parser: ArgumentParser) -> None:
    _add_fields(parser, RefineRecipe)
    _add_algorithm_options(parser)


def add_split(parser: ArgumentParser) -> None:
    title = "held-out entries (--validation and --test take a share, or a matrix's name)"
    _add_fields(parser.add_argument_group(title), Split, "split.")


def recipe_of(args: Namespace) -> dict[str, Any]:
    """Return the recipe's fields that were given as flags, nested as the request has them."""
    recipe: dict[str, Any] = {}
    for destination, value in vars(args).items():
        root, *path = destination.split(".")
        if root != _ROOT or value is None:
            continue
        if path == ["options"]:
            value = dict(value)
        elif path in (["split", "validation"], ["split", "test"]) and isinstance(value, str):
            value = {"matrix": value}
        owner = recipe.setdefault(path[0], {}) if len(path) > 1 else recipe
        owner[path[-1]] = value
    if recipe.get("ranking") == {"algorithm": NO_RANKER}:
        recipe["ranking"] = None
    return recipe


def _add_fields(parser: Any, recipe: type, prefix: str = "") -> None:
    """Add a flag for each simple field. The flags only parse values, and the service checks them."""
    for name, field in simple_fields(recipe).items():
        path = prefix + name
        usual = path if prefix and name in simple_fields(TrainRecipe) else name
        if not (flag := _FLAG_NAMES.get(path, usual.replace("_", "-").replace(".", "-"))):
            continue
        kinds = {field.type, *get_args(field.type)}
        parse = int if int in kinds else number_or_word if kinds & {float, bool} else None
        # `--ranking` alone asks for the tuned ranker.
        bare = {"nargs": "?", "const": field.default} if path == "ranking.algorithm" else {}
        bare |= {"action": "append"} if list[str] in kinds else {}
        summary = _help(field, tuple(_ALGORITHMS[recipe]) if name == "algorithm" else words_of(field.type))
        parser.add_argument(
            f"--{flag}", dest=f"{_ROOT}.{path}", type=parse, metavar=name.upper(), help=summary, **bare
        )


def _add_algorithm_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--option",
        dest=f"{_ROOT}.options",
        type=name_and_value,
        action="append",
        metavar="NAME=VALUE",
        help="an option of the algorithm (repeatable)",
    )


def _help(field: Field[Any], words: tuple[str, ...]) -> str:
    choices = ", ".join(("a number", *words) if words and float in get_args(field.type) else words)
    default = "" if field.default is None else f"default: {field.default}"
    remark = "; ".join(filter(None, (choices, default)))
    # To argparse, a percent sign starts a placeholder.
    return (field.metadata["description"] + (f" ({remark})" if remark else "")).replace("%", "%%")
