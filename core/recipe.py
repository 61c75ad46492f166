"""The recipe: what to train, and how to refine and rank it.

Each field is declared here once, with its type, default, bounds and description. The request bodies
(`app/jobs/recipes.py`), the command line's flags (`app/cli/recipe_flags.py`) and the dashboard's form are
made from these declarations, and the Python client passes any field through.

A field's metadata is the arguments of a pydantic `Field`, so pydantic checks each request against it. The
classes themselves are plain dataclasses, since importing pydantic would double the command line's start-up.
"""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields, is_dataclass
from typing import Any, Literal, get_args, get_origin

Metric = Literal["rmse", "mae", "relative"]
TransformChoice = float | Literal["none", "log", "by_skew", "auto"]
Choosable = Literal["scale", "transform", "factors", "refiner", "rounds"]


def setting(default: Any, description: str, **bounds: float) -> Any:
    """Declare a field with its default, its description and its bounds (`ge`, `gt`, `le`, `lt`)."""
    return field(default=default, metadata={"description": description, **bounds})


def simple_fields(recipe: type) -> dict[str, Field[Any]]:
    """Return the fields that hold a number or words, leaving out `options` and the nested recipes."""
    return {
        own.name: own
        for own in fields(recipe)
        if own.metadata and not any(map(is_dataclass, (own.type, *get_args(own.type))))
    }


def words_of(kind: Any) -> tuple[str, ...]:
    """Return the words that a field's type allows, such as `auto` for `float | Literal["auto"]`."""
    if get_origin(kind) is Literal:
        return get_args(kind)
    return tuple(word for member in get_args(kind) for word in words_of(member))


@dataclass(frozen=True)
class Split:
    """Which entries are held out of training. A part that is given as a separate matrix has fraction 0."""

    validation: float = setting(0.1, "Share of entries that steers training.", ge=0, lt=1)
    test: float = setting(0.1, "Share of entries that is scored once, for the report.", ge=0, lt=1)
    seed: int = setting(0, "Chooses which entries are held out.", ge=0, lt=2**63)
    by: Literal["auto", "hash", "time"] = setting(
        "auto",
        "hash is at random. With time, the test is the newest entries, and validation the ones before. "
        "auto is time for interactions that have times, and otherwise hash.",
    )


# So many entries are enough to steer by and to report on, however large the matrix is.
ENOUGH_HELD_OUT = 100_000


def usual_share(entries: int) -> float:
    """The share of each held-out part, for a request that gives no split. It is a whole percentage."""
    return min(Split.validation, max(round(100 * ENOUGH_HELD_OUT / max(entries, 1)), 1) / 100)


@dataclass(frozen=True)
class RefineRecipe:
    """How to improve the factors of a trained model."""

    algorithm: str = setting("a2bas", "The refiner.")
    metric: Metric = setting(
        "rmse", "The error to lower. relative is the mean of |log(estimate / value)|, for positive values."
    )
    max_rounds: int | None = setting(
        None, "Most rounds to run; each refiner has its default.", ge=1, le=10_000
    )
    seed: int = setting(0, "The same seed gives the same factors.", ge=0, lt=2**63)
    options: Mapping[str, Any] = field(default_factory=dict)
    prior: Literal["auto", "plain", "learned"] = setting(
        "auto",
        "With plain, all rows share one prior mean, as do all columns. With learned, each id has its own. "
        "With auto, validation chooses.",
    )


@dataclass(frozen=True)
class RankingRecipe:
    """How to train the ranker, which orders recommendations by relevance."""

    algorithm: str = setting("auto", "The ranker.")
    liked: float | Literal["auto"] = setting(
        "auto",
        "The least value that counts as a hit. auto is the mean; for counts and interactions, any.",
        ge=-3e38,
        le=3e38,
    )
    k: int = setting(10, "The length of the lists that are measured.", ge=1, le=1000)
    options: Mapping[str, Any] = field(default_factory=dict)
    target: list[str] | None = setting(
        None,
        "The actions that count as hits. The default is all but the negative ones.",
        min_length=1,
        max_length=100,
    )
    negative: list[str] | None = setting(
        None,
        "The actions that count against a column. The default is dislike, hide, skip, return and the like.",
        max_length=100,
    )


QUICK = RankingRecipe("quick")


@dataclass(frozen=True)
class Preset:
    """What `preset: "best"` chooses on validation, in place of the recipe's own values."""

    choose: tuple[Choosable, ...] = get_args(Choosable)
    most_factors: int = 512


@dataclass(frozen=True)
class TrainRecipe:
    """How to train a model, with the stages that follow in the same job."""

    algorithm: str = setting("plfa", "The trainer.")
    factors: int = setting(20, "Latent factors for each row and column.", ge=1)
    regularization: float | Literal["auto"] = setting(
        "auto", "λ, on values scaled to unit spread; auto chooses it on validation.", ge=0, le=1000
    )
    max_epochs: int = setting(500, "Most passes over the training entries.", ge=1, le=100_000)
    seed: int = setting(0, "Seeds the initial factors and the order of entries.", ge=0, lt=2**63)
    split: Split = Split()
    scale: Literal["auto", "global", "column"] = setting(
        "auto",
        "With column, each column has its own mean, spread and range. auto is column for a table, and "
        "otherwise validation chooses.",
    )
    options: Mapping[str, Any] = field(default_factory=dict)
    refine: RefineRecipe | None = setting(None, "Refine the trained model in the same job.")
    ranking: RankingRecipe | Literal["auto"] | None = setting(
        "auto",
        "The ranker, for lists: {} tunes one, and null has none. auto keeps the live version's tuned one, or "
        "else adds a quick one if its lists beat those by value. Interactions always get one.",
    )
    transform: TransformChoice = setting(
        "auto",
        "Learn on the logarithm or a power of the values, for heavy tails. Answers stay in their own units. "
        "With auto, validation chooses; by_skew takes the power that evens out the values, or each column's.",
        gt=0,
        le=1,
    )
    preset: Preset | None = setting(
        None, "Choose the scale, transform, factors and refiner on validation. Given fields win."
    )
    outliers: Literal["leave_out", "keep"] = setting(
        "leave_out",
        "What to do with a few values that lie far from the rest, such as 1000 among ratings.",
    )
