"""Lists against implicit, irspack and EASE: each is tuned on validation, and refitted with it."""

import io
import json
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from statistics import mean
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.datasets import divide, entries_of, load, subset
from benchmarks.report import table
from benchmarks.tuning import Grid, descend
from core.data.hashing import fingerprint
from core.entries import Entries, concatenate
from core.history import History
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RankingRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data

K = 10
# Gives every column's score for some rows.
Scorer = Callable[[np.ndarray], np.ndarray]


def implicit_als(
    pairs: Any, threads: int, factors: int, penalty: float, confidence: float, sweeps: int = 15
) -> Scorer:
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(
            factors, penalty, confidence, iterations=sweeps, num_threads=threads, random_state=0
        )
        model.fit(pairs, show_progress=False)
    return lambda rows: model.user_factors[rows] @ model.item_factors.T


def irspack_als(
    pairs: Any, threads: int, factors: int, penalty: float, blanks: float, sweeps: int = 16
) -> Scorer:
    from irspack import IALSRecommender

    with redirect_stdout(io.StringIO()):  # It draws a progress bar.
        model = IALSRecommender(pairs, factors, blanks, penalty, n_threads=threads, train_epochs=sweeps)
        return model.learn().get_score


def ease(pairs: Any, threads: int, penalty: float) -> Scorer:
    """Steck's closed form on every column, unpruned. With fewer rows it is worked out from their side."""
    rows, columns = pairs.shape
    if rows < columns:
        kernel = np.linalg.inv((pairs @ pairs.T).toarray() + penalty * np.eye(rows, dtype=np.float32))
        solved = (pairs.T @ kernel).T
        diagonal = (1 - np.asarray(pairs.multiply(solved).sum(axis=0)).ravel()) / penalty
        return lambda chosen: -solved[chosen] / diagonal
    inverse = np.linalg.inv((pairs.T @ pairs).toarray() + penalty * np.eye(columns, dtype=np.float32))
    return lambda chosen: -(pairs[chosen] @ inverse) / inverse.diagonal()


def popular(pairs: Any, threads: int) -> Scorer:
    return lambda rows: np.tile(np.asarray(pairs.sum(axis=0)), (len(rows), 1))


def steps(low: float, factor: float, count: int) -> list[float]:
    return [low * factor**k for k in range(count)]


FACTORS = ((8, 16, 32, 64, 128, 256), 128)
PEERS: dict[str, tuple[Callable[..., Scorer], Grid]] = {
    "popular": (popular, {}),
    "implicit": (
        implicit_als,
        {
            "penalty": (steps(2, 1.25, 30), 2 * 1.25**14),
            "confidence": (steps(1, 1.5, 12), 1.5**3),
            "factors": FACTORS,
        },
    ),
    "irspack": (
        irspack_als,
        {
            "penalty": (steps(1e-4, 1.25, 40), 1e-4 * 1.25**22),
            "blanks": (steps(0.003, 1.5, 18), 0.003 * 1.5**10),
            "factors": FACTORS,
        },
    ),
    "EASE": (ease, {"penalty": (steps(5, 1.5, 20), 5 * 1.5**9)}),
}


def ndcg(scorer: Scorer, seen: Any, wanted: Any) -> float:
    """Written apart from the engine's, and used for every contestant."""
    counts, gains, found = np.diff(wanted.indptr), 1 / np.log2(np.arange(K) + 2), []
    for rows in np.array_split(np.flatnonzero(counts), 1 + np.count_nonzero(counts) // 1000):
        scores = np.array(scorer(rows))
        scores[seen[rows].nonzero()] = -np.inf
        best = np.argpartition(scores, -K)[:, -K:]
        best = np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1)
        hits = np.take_along_axis(wanted[rows].toarray(), best, 1)
        found.append(hits @ gains / np.cumsum(gains)[np.minimum(counts[rows], K) - 1])
    return float(np.concatenate(found).mean())


@dataclass(frozen=True)
class Contest:
    matrix: Matrix
    arguments: Namespace

    def pairs(self, *parts: Entries) -> Any:
        rows, columns, values = concatenate(parts)
        return sparse.csr_matrix((values, (rows, columns)), (len(self.matrix.rows), len(self.matrix.columns)))

    def tuned(self, name: str, split: Split) -> dict[str, Any]:
        """Kept between runs, as a search takes minutes."""
        stamp = fingerprint(self.matrix.rows, self.matrix.columns, entries_of(self.matrix))
        path = self.arguments.out / f"ranking-{stamp:016x}-{name}.json"
        if not path.exists():
            (fit, grid), parts = PEERS[name], divide(self.matrix, split)
            seen, wanted = self.pairs(parts.training), self.pairs(parts.validation)

            def loss(settings: dict[str, Any]) -> float:
                return -ndcg(fit(seen, self.arguments.threads, **settings), seen, wanted)

            path.write_text(json.dumps(descend(grid, loss, self.arguments.tuning_seconds)))
        return dict(json.loads(path.read_text()))

    def ours(self, training: Entries, validation: Entries) -> Scorer:
        """The test pairs are never uploaded. Every id has a training pair, so positions stay as they are."""
        texts = self.matrix.rows.texts(), self.matrix.columns.texts()
        known, held = (
            Matrix.from_codes(*texts, *part) for part in (concatenate([training, validation]), validation)
        )
        recipe = TrainRecipe(split=Split(0, 0), ranking=RankingRecipe())
        outcome = train(Data(known, held, interactions=True), recipe, True, Run(self.arguments.threads))
        ranker, pairs = outcome.versions[-1].served.ranker, self.pairs(training, validation)
        assert ranker is not None
        return lambda rows: ranker.scores(
            ranker.vectors(0, rows), [History(row.indices, row.data) for row in pairs[rows]]
        )

    def scores(self, split: Split, settings: dict[str, dict[str, Any]]) -> list[float]:
        parts = divide(self.matrix, split)
        seen, wanted = self.pairs(parts.training, parts.validation), self.pairs(parts.test)
        peers = [
            ndcg(PEERS[name][0](seen, self.arguments.threads, **own), seen, wanted)
            for name, own in settings.items()
        ]
        return [*peers, ndcg(self.ours(parts.training, parts.validation), seen, wanted)]


def liked_pairs(arguments: Namespace) -> Matrix:
    matrix = load(arguments)
    liked = subset(matrix, entries_of(matrix).values >= arguments.liked)
    for block in liked.blocks:
        block.values[:] = 1
    print(f"{liked.entry_count:,} of them are liked\n")
    return liked


def run(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    contest = Contest(liked_pairs(arguments), arguments)
    splits = [Split(0.1, 0.2, seed) for seed in range(arguments.repeats)]
    peers = ("popular", "EASE") if arguments.no_peers else tuple(PEERS)
    settings = {name: contest.tuned(name, splits[0]) for name in peers}
    table("Peers' settings", ["", "chosen on the first split's validation"], settings.items())
    lines = [contest.scores(split, settings) for split in splits]
    means = [mean(column) for column in zip(*lines, strict=True)]
    rows = [
        [name, *line, f"{line[-1] / max(line[:-1]):.3f}"]
        for name, line in [*enumerate(lines), ("mean", means)]
    ]
    table(f"Test NDCG@{K}", ["split", *peers, "a2bas", "over the best peer"], rows)
