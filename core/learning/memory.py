"""How much memory a job will need, known before it starts. Importing this loads no kernel."""

from collections.abc import Sequence

from core.algorithms import REFINERS, TRAINERS, find
from core.recipe import RefineRecipe, TrainRecipe

# Bytes an entry: in blocks (twice while they are read), then grouped by row and by column for a refiner.
READING, REFINING = 24, 30
# Bytes an id, apart from its factors.
PER_ID = 200


def estimate_bytes(
    rows: int,
    columns: int,
    entries: int,
    training: TrainRecipe,
    refinements: Sequence[RefineRecipe] = (),
    on_cluster: bool = False,
) -> int:
    """Above an idle process. On a cluster, whose workers hold the entries, this is the coordinator's."""
    algorithms = [find(TRAINERS, training.algorithm), *(find(REFINERS, r.algorithm) for r in refinements)]
    copies = max(algorithm.copies for algorithm in algorithms)
    per_entry = 0 if on_cluster else REFINING if refinements else READING
    return entries * per_entry + (rows + columns) * (PER_ID + copies * 4 * (training.factors + 8))
