"""iALS against implicit's and irspack's: each is tuned on validation, and stopped at the same NDCG."""

import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

from scipy import sparse

from benchmarks.datasets import PAPER_SPLIT, divide
from benchmarks.ranking import PEERS, Contest, Scorer, liked_pairs, ndcg, steps
from benchmarks.report import in_turn, seconds, spread, table
from benchmarks.tuning import Grid, descend
from core.entries import take
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RankingRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data

JUDGED_ROWS = 8000
# Each is tuned at this many sweeps. The goal is a share of the lowest NDCG that one of them then has.
SWEEPS, SHARE = 6, 0.995
GRIDS: dict[str, Grid] = {
    "a2bas": {"regularization": (steps(0.1, 1.5, 9), 0.1 * 1.5**4), "confidence": (steps(1, 2, 6), 4)},
    "implicit": {"penalty": (steps(10, 1.5, 12), 10 * 1.5**6), "confidence": (steps(1, 2, 6), 4)},
    "irspack": {"penalty": (steps(1e-3, 1.5, 12), 1e-3 * 1.5**5), "blanks": (steps(0.025, 2, 7), 0.4)},
}


def a2bas_als(matrix: Matrix, threads: int, **options: Any) -> Scorer:
    """A whole job with nothing held out and nothing to tune. The peers have no discount, so it has none."""
    recipe = TrainRecipe(split=Split(0, 0), ranking=RankingRecipe("ials", options=options | {"discount": 0}))
    ranker = train(Data(matrix, interactions=True), recipe, run=Run(threads)).versions[-1].served.ranker
    assert ranker is not None
    return lambda rows: ranker.products(ranker.vectors(0, rows))


def run(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    header = ["factors", "", "settings", f"NDCG after {SWEEPS} sweeps", "sweeps", "seconds", "over a2bas's"]
    table("To the same validation NDCG@10", header, _races(Contest(liked_pairs(arguments), arguments)))


def _races(contest: Contest) -> Iterator[list[Any]]:
    arguments, matrix, parts = contest.arguments, contest.matrix, divide(contest.matrix, PAPER_SPLIT)
    seen: sparse.csr_matrix = contest.pairs(parts.training)
    wanted = contest.pairs(take(parts.validation, parts.validation.rows < JUDGED_ROWS))
    # Every id has a training pair, so positions stay as they are.
    training = Matrix.from_codes(matrix.rows.texts(), matrix.columns.texts(), *parts.training)
    fits: dict[str, Callable[..., Scorer]] = {"a2bas": partial(a2bas_als, training, arguments.threads)}
    fits |= {name: partial(PEERS[name][0], seen, arguments.threads) for name in ("implicit", "irspack")}

    def quality(name: str, factors: int, sweeps: int, settings: dict[str, Any]) -> float:
        return ndcg(fits[name](factors=factors, sweeps=sweeps, **settings), seen, wanted)

    def tuned(name: str, factors: int) -> dict[str, Any]:
        path = arguments.out / f"ials-{matrix.entry_count}-{name}-{factors}.json"
        if not path.exists():
            found = descend(
                GRIDS[name], lambda own: -quality(name, factors, SWEEPS, own), arguments.tuning_seconds
            )
            path.write_text(json.dumps(found))
        return dict(json.loads(path.read_text()))

    for factors in (64, 128):
        settings = {name: tuned(name, factors) for name in fits}
        reached = {name: quality(name, factors, SWEEPS, own) for name, own in settings.items()}
        goal = SHARE * min(reached.values())
        sweeps = {
            name: next((n for n in range(2, SWEEPS) if quality(name, factors, n, own) >= goal), SWEEPS)
            for name, own in settings.items()
        }
        timed = (partial(fits[name], factors=factors, sweeps=sweeps[name], **settings[name]) for name in fits)
        times = in_turn(arguments.repeats, *(partial(seconds, fit) for fit in timed))
        for name, own in zip(fits, times, strict=True):
            shown = ", ".join(f"{option} {value:.3g}" for option, value in settings[name].items())
            over = f"{median(own) / median(times[0]):.2f}"
            yield [factors, name, shown, reached[name], sweeps[name], spread(own), over]
