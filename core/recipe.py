"""What to train and how to refine it. Each default of a request is written here, once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

Metric = Literal["rmse", "mae", "relative"]
TransformChoice = float | Literal["none", "log", "by_skew", "auto"]
Choosable = Literal["scale", "transform", "factors", "refiner", "rounds"]


def setting(default: Any, description: str, **bounds: float) -> Any:
    """A field with its description and its bounds (`ge`, `gt`, `le`, `lt`), for the API to publish."""
    return field(default=default, metadata={"description": description, **bounds})


@dataclass(frozen=True)
class Split:
    """The fractions that are held out. A part that the user gives as a matrix has fraction 0."""

    validation: float = setting(0.1, "Share of entries that steers training.", ge=0, lt=1)
    test: float = setting(0.1, "Share of entries that is scored once, for the report.", ge=0, lt=1)
    seed: int = setting(0, "Chooses which entries are held out.", ge=0, lt=2**63)
    by: Literal["hash", "time"] = setting(
        "hash",
        "hash is at random. With time, the test is the newest entries, and validation the ones before.",
    )


@dataclass(frozen=True)
class RefineRecipe:
    algorithm: str = setting("a2bas", "The refiner.")
    metric: Metric = setting(
        "rmse", "The error to lower. relative is the mean of |log(estimate / value)|, for positive values."
    )
    max_rounds: int | None = setting(
        None, "Most rounds to run; each refiner has its default.", ge=1, le=10_000
    )
    seed: int = setting(0, "Keys the random streams.", ge=0, lt=2**63)
    options: Mapping[str, Any] = field(default_factory=dict)
    prior: Literal["auto", "plain", "learned"] = setting(
        "auto", "plain is one centre for each side, and learned one for each id. auto asks validation."
    )


@dataclass(frozen=True)
class RankingRecipe:
    algorithm: str = setting("auto", "The ranker.")
    liked: float | Literal["auto"] = setting(
        "auto",
        "The least value that counts as a hit. auto is the mean; for counts and interactions, any.",
        ge=-3e38,
        le=3e38,
    )
    k: int = setting(10, "The length of the lists that are measured.", ge=1, le=1000)
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Preset:
    """`preset: "best"`. Validation chooses these, whatever the recipe has for them."""

    choose: tuple[Choosable, ...] = get_args(Choosable)
    most_factors: int = 512


@dataclass(frozen=True)
class TrainRecipe:
    algorithm: str = setting("plfa", "The trainer.")
    factors: int = setting(20, "Latent factors for each row and column.", ge=1)
    regularization: float | Literal["auto"] = setting(
        "auto", "λ, on values scaled to unit spread; auto chooses it on validation.", ge=0, le=1000
    )
    max_epochs: int = setting(500, "Most passes over the training entries.", ge=1, le=100_000)
    seed: int = setting(0, "Keys the initial factors and the order of entries.", ge=0, lt=2**63)
    split: Split = Split()
    scale: Literal["global", "column"] = setting(
        "global", "With column, each column has its own mean, spread and range."
    )
    options: Mapping[str, Any] = field(default_factory=dict)
    refine: RefineRecipe | None = None
    ranking: RankingRecipe | None = None
    transform: TransformChoice = setting(
        "none",
        "Learn on the logarithm or a power of the values, for heavy tails. Answers stay in their own units. "
        "With auto, validation chooses; by_skew takes the power that evens out the values, or each column's.",
        gt=0,
        le=1,
    )
    preset: Preset | None = None
    outliers: Literal["leave_out", "keep"] = setting(
        "leave_out",
        "What to do with a few values that lie far from the rest, such as 1000 among ratings.",
    )
