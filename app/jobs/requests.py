"""The bodies of the routes that start a job."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WithJsonSchema, create_model

from app.http.conventions import Body, Name, Number
from app.jobs.recipes import SPLIT_FIELD, Fields, fields_of, refine_body, train_body
from core.learning.comparison_recipes import PAPER_RECIPES
from core.recipe import TrainRecipe

MOST_RECIPES = 32
MOST_SEEDS = 32


def _check_choice(value: Any) -> Any:
    if value is True or value is False or value == "auto":
        return value
    raise ValueError('must be true, false or "auto"')


Choice = Annotated[bool | Literal["auto"], BeforeValidator(_check_choice)]

_VERSION: Fields = {
    "version": (Number | None, Field(None, description="The default is the live one, as the job starts."))
}
_PUBLISHING: Fields = {
    "refit": (
        Choice,
        Field(
            "auto",
            description="Serve factors that learned from every entry, held-out ones included. With auto, "
            "training refits unless `split` is given, and refining and updating follow their parent.",
        ),
    ),
    "promote": (
        Choice,
        Field(
            "auto",
            description="Make the new version live, unless the live one is pinned. With auto, the live one "
            "also stays if it is more than 0.5% better on validation entries that neither has trained on.",
        ),
    ),
}

TrainBody = train_body(
    "Training",
    {
        "model": (Name | None, Field(None, description="The default is the matrix's name.")),
        "revision": (Number | None, Field(None, description="The default is the newest.")),
    }
    | fields_of(TrainRecipe, "seed")
    | SPLIT_FIELD
    | _PUBLISHING,
)
RefineBody = refine_body("Refining", _VERSION | _PUBLISHING)
UpdateBody = create_model("Updating", __base__=Body, **_VERSION, **_PUBLISHING)
EvaluateBody = create_model(
    "Evaluating",
    __base__=Body,
    matrix=(Name, Field(description="The entries to score the version on.", examples=["ratings"])),
    revision=(Number | None, Field(None, description="Of that matrix. The default is the newest.")),
    **_VERSION,
)

_RecipeName = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f]+$")]
Recipe = train_body(
    "Recipe", {"name": (_RecipeName | None, Field(None, description="The default names its algorithms."))}
)


def _name_each(recipes: list[Any]) -> list[Any]:
    for recipe in recipes:
        recipe.name = recipe.name or recipe.algorithm + (
            f"+{recipe.refine.algorithm}" if recipe.refine else ""
        )
    if len({recipe.name for recipe in recipes}) < len(recipes):
        raise ValueError("two recipes have the same name, so give each its own")
    return recipes


def _count_to_seeds(seeds: Any) -> Any:
    if type(seeds) is int and not 1 <= seeds <= MOST_SEEDS:
        raise ValueError(f"a count of seeds must be from 1 to {MOST_SEEDS}")
    return list(range(seeds)) if type(seeds) is int else seeds


def _distinct(seeds: list[int]) -> list[int]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is given twice")
    return seeds


_SeedList = Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], Field(min_length=1, max_length=MOST_SEEDS)]
_SEED_COUNT = {"type": "integer", "minimum": 1, "maximum": MOST_SEEDS}
Seeds = Annotated[
    _SeedList,
    BeforeValidator(_count_to_seeds),
    AfterValidator(_distinct),
    WithJsonSchema({"anyOf": [TypeAdapter(_SeedList).json_schema() | {"uniqueItems": True}, _SEED_COUNT]}),
]
Recipes = Annotated[list[Recipe], Field(max_length=MOST_RECIPES), AfterValidator(_name_each)]  # type: ignore[valid-type]

CompareBody = create_model(
    "Comparing",
    __base__=Body,
    recipes=(Recipes | None, Field(None, description="The default is the paper's four.")),
    revision=(Number | None, Field(None, description="The default is the newest.")),
    seeds=(
        Seeds,
        Field([0, 1, 2], description="Each recipe runs once with each. A count n means 0 to n − 1."),
    ),
    **SPLIT_FIELD,
)


def paper_recipes() -> list[dict[str, Any]]:
    """As a request would give them, with their defaults filled in."""
    adapter: TypeAdapter[Any] = TypeAdapter(Recipe)
    filled = []
    for name, recipe in PAPER_RECIPES.items():
        given = {key: value for key, value in asdict(recipe).items() if key not in ("seed", "split")}
        if given["refine"]:
            given["refine"] = {key: value for key, value in given["refine"].items() if value is not None}
        filled.append(adapter.validate_python(given | {"name": name}).model_dump())
    return filled
