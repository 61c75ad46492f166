"""Loading kernels before they are needed, so that no job waits for the compiler or the cache."""

from core.algorithms import REFINERS, TRAINERS
from core.pipeline import refine, train
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix


def load_kernels(everything: bool = False) -> None:
    """Run a tiny job through the default algorithms, or through all of them."""
    data, run = Data(synthetic_matrix(30, 20, 400)), Run(threads=1)
    for name in TRAINERS if everything else [TrainRecipe.algorithm]:
        recipe = TrainRecipe(name, factors=2, regularization=0.05, max_epochs=1)
        version = train(data, recipe, run=run).versions[0]
    for name in REFINERS if everything else [RefineRecipe.algorithm]:
        refine(data, version, RefineRecipe(name, max_rounds=1), run=run)
