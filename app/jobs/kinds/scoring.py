"""The kinds of job that make a report and no version: `evaluate` and `compare`."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    WithJsonSchema,
    create_model,
)
from sqlalchemy import Connection, Row

from app.errors import Problem
from app.http.conventions import Body, Name, Number
from app.http.problems import ONE_LINE_PATTERN
from app.jobs.attempt import Attempt, open_data
from app.jobs.inputs import PARTS, version_inputs
from app.jobs.kinds.base import (
    VERSION_FIELD,
    Kind,
    LeftOut,
    Manifest,
    Sources,
    check_recipe,
    check_split,
    fitted_to,
    from_matrix,
    lock_version,
    training_bytes,
)
from app.jobs.recipes import SPLIT_FIELD, to_split, to_train_recipe, train_body
from app.matrices.store import Revision, find_revision
from app.models.catalog import load_version
from app.models.queries.known_pairs import known_shards
from app.models.schemas import Errors
from app.storage.database import Database
from core.algorithms import RANKERS
from core.errors import NeedsValues
from core.split import Data

EvaluateBody = create_model(
    "Evaluating",
    __base__=Body,
    matrix=(Name, Field(description="The entries to score the version on.", examples=["ratings"])),
    revision=(Number | None, Field(None, description="Of that matrix. The default is the newest.")),
    include_trained=(bool, Field(False, description="Also score the pairs that the version was trained on.")),
    **VERSION_FIELD,
)


class EvaluationMetrics(BaseModel):
    all: Errors
    known: Errors = Field(description="Entries whose row and column the version knows.")
    cold: Errors = Field(description="The others.")
    attributes: Errors | None = Field(
        None,
        description="If the version has attributes: the known entries where an id has nothing else.",
        exclude_if=lambda errors: errors is None,
    )


class EvaluationResult(BaseModel):
    model: str
    version: int
    matrix: str
    revision: int
    seconds: float
    metrics: EvaluationMetrics | None = Field(description="Null if the version or the matrix has no values.")
    trained_on: int | None = Field(
        None, description="Entries that were not scored, since the version was trained on their pairs."
    )
    left_out: LeftOut | None = None
    ranking: dict[str, Any] | None = Field(
        None,
        description="With a ranker: `k`, `algorithm`, the figures of `all` rows, and `popular`'s.",
    )


class Evaluate(Kind):
    """Measures a version's errors, and its lists, on a matrix."""

    result = EvaluationResult
    learns = False

    def find_sources(self, connection: Connection, name: str) -> Sources:
        model, named = lock_version(connection, name, self.request["version"])
        entries = find_revision(connection, self.request["matrix"], self.request["revision"], lock=True)
        return Sources(self.request | {"revision": entries.number}, {"entries": entries}, model, named)

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        return 0  # It holds one block of entries at a time, and a model that is small enough to serve.

    def run(self, attempt: Attempt) -> dict[str, Any]:
        from core.evaluation import evaluate, evaluate_lists, untrained
        from core.outliers import inliers

        # It reads one block or one shard at a time, so it needs no cluster.
        version, data = attempt.load(load_version), attempt.data()
        model = version.served
        if data.interactions and model.ranker is None:
            raise NeedsValues("Evaluating a version with no ranker")
        has_values = model.has_values and not data.interactions
        source, report = data.source, dict[str, Any](metrics=None)
        if has_values:
            source, report["left_out"] = inliers(source, model.fences)
            include = self.request.get("include_trained", False)
            scored = source if include else untrained(source, version, attempt.load(_trained_data))
            report["trained_on"] = source.entry_count - scored.entry_count
            report["metrics"] = evaluate(model, scored, attempt.run)
        if attempt.version and (ranking := attempt.version.manifest.get("ranking")):
            known = attempt.load(lambda database, version: known_shards(database, version, model))
            figures = evaluate_lists(model, source, known, ranking["k"], attempt.run, data.interactions)
            report["ranking"] = {"algorithm": ranking["algorithm"]} | figures
        return report


def _trained_data(database: Database, version: Row[Any]) -> Data | None:
    with database.read() as connection:
        inputs = version_inputs(connection, version)
    return open_data(database, inputs, {}) if inputs else None


MOST_RECIPES = 32
MOST_SEEDS = 32

_RecipeName = Annotated[str, Field(min_length=1, max_length=64, pattern=ONE_LINE_PATTERN)]
ComparedRecipe = train_body(
    "Recipe",
    {"name": (_RecipeName | None, Field(None, description="The default names its algorithms."))},
    without=("seed",),
)


def _name_each(recipes: list[Any]) -> list[Any]:
    for recipe in recipes:
        later = [stage.algorithm for stage in (recipe.refine, recipe.ranking) if stage not in (None, "auto")]
        recipe.name = recipe.name or recipe.preset or "+".join([recipe.algorithm, *later])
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
Recipes = Annotated[list[ComparedRecipe], Field(max_length=MOST_RECIPES), AfterValidator(_name_each)]  # type: ignore[valid-type]

CompareBody = create_model(
    "Comparing",
    __base__=Body,
    recipes=(
        Recipes | None,
        Field(None, description="The default is the paper's four; for interactions, every ranker."),
    ),
    revision=(Number | None, Field(None, description="The default is the newest.")),
    seeds=(
        Seeds,
        Field([0, 1, 2], description="Each recipe runs once with each. A count n means 0 to n − 1."),
    ),
    **SPLIT_FIELD,
)


def _with_defaults(*recipes: dict[str, Any]) -> list[dict[str, Any]]:
    return [TypeAdapter(ComparedRecipe).validate_python(recipe).model_dump() for recipe in recipes]


# The four models of the paper's Table II.
PAPER_RECIPES = _with_defaults(
    {"name": "adam", "algorithm": "adam"},
    {"name": "plfa"},
    {"name": "hpl", "refine": {"algorithm": "hpl", "prior": "plain"}},
    {"name": "a2bas", "refine": {"prior": "plain"}},
)
RANKER_RECIPES = _with_defaults(*({"name": name, "ranking": {"algorithm": name}} for name in RANKERS))


class Spread(BaseModel):
    mean: float | None
    std: float | None


class RecipeReport(BaseModel):
    model_config = ConfigDict(extra="allow")

    name: str
    rmse: Spread | None = Field(None, description="Null for interactions, as is `mae`.")
    mae: Spread | None = None
    relative: Spread | None = Field(None, description="For positive values, if a recipe has a transform.")
    ranking: dict[str, Any] | None = Field(
        None, description="With a ranker: `ndcg`, `recall` and `coverage`, and the same under `popular`."
    )
    iterations: Spread
    seconds: Spread
    wins: int = Field(description="Against each other recipe, for each seed and each metric.")
    losses: int
    friedman_rank: float = Field(description="The mean rank. 1 is the best.")
    runs: list[dict[str, Any]] = Field(
        description="`seed`, each metric, `iterations` and `seconds`; after trials, `scale` and `transform`."
    )


class ComparisonResult(BaseModel):
    model_config = ConfigDict(extra="allow")

    matrix: str
    revision: int
    seconds: float
    seeds: list[int]
    part: Literal["test", "validation"] = Field(description="The entries that the errors were measured on.")
    recipes: list[RecipeReport]
    baseline: dict[str, Spread] = Field(description="Each metric of the mean plus biases.")
    friedman_p: float | None
    left_out: LeftOut | None = None


class Compare(Kind):
    """Runs several recipes on the same splits, and ranks them."""

    result = ComparisonResult

    def check(self) -> None:
        check_split(self.request["split"])
        if not any(self.request["split"][part] for part in PARTS):
            raise Problem(422, "invalid_request", "split: a comparison needs validation or test entries.")
        for recipe in self.request["recipes"]:
            check_recipe(self.settings, recipe)

    def find_sources(self, connection: Connection, name: str) -> Sources:
        sources = from_matrix(connection, name, self.request)
        entries, recipes = sources.inputs["entries"], self.request["recipes"]
        split = sources.request["split"]
        if entries.kind == "interactions" and recipes == PAPER_RECIPES:
            recipes = [own for own in RANKER_RECIPES if split["by"] == "time" or own["name"] != "sequence"]
        self.request = sources.request | {
            "recipes": [fitted_to(entries, recipe, split) for recipe in recipes]
        }
        return replace(sources, request=self.request)

    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        recipes = self.request["recipes"]
        return max(training_bytes(self.settings, entries, recipe, [recipe["refine"]]) for recipe in recipes)

    def run(self, attempt: Attempt) -> dict[str, Any]:
        from core.comparison import compare

        recipes = {
            recipe["name"]: to_train_recipe(recipe, self.settings.max_factors)
            for recipe in self.request["recipes"]
        }
        data, split, seeds = attempt.data(), to_split(self.request["split"]), self.request["seeds"]
        return attempt.compute(lambda run: compare(data, recipes, split, seeds, run))
