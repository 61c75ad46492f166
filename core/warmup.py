"""Loading kernels before they are needed, so that no job waits for the compiler or the cache."""

from collections.abc import Callable
from functools import partial

from core.algorithms import REFINERS, TRAINERS
from core.pipeline import train
from core.recipe import RankingRecipe, RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix
from core.table import fields_of


def load_kernels(everything: bool = False) -> None:
    """Compile, or load from the cache, the kernels of the default algorithms or of all."""
    _tiny_job()
    for load in other_loads() if everything else []:
        load()


def other_loads() -> list[Callable[[], None]]:
    """List a loading step for each algorithm. Each may take seconds, so a worker runs them when idle."""
    refiners = [partial(_tiny_job, refiner=name) for name in reversed(REFINERS)]
    return [
        partial(_tiny_job, ranking=RankingRecipe()),
        partial(_tiny_job, table=True),
        *refiners,
        *(partial(_tiny_job, trainer=name) for name in TRAINERS),
    ]


def _tiny_job(
    trainer: str = TrainRecipe.algorithm,
    refiner: str = RefineRecipe.algorithm,
    ranking: RankingRecipe | None = None,
    table: bool = False,
) -> None:
    refinement = RefineRecipe(refiner, max_rounds=1)
    recipe = TrainRecipe(trainer, regularization=0.05, max_epochs=1, refine=refinement, ranking=ranking)
    matrix = synthetic_matrix(30, 20, 400)
    fields = fields_of(matrix.columns.texts(range(3))) if table else None
    train(Data(matrix, table=fields), recipe, run=Run(threads=1))
