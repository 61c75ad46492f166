"""iALS (Hu, Koren and Volinsky 2008): factors for which every blank is a weak zero.

An id's penalty grows with its entries (Rendle et al. 2022), and is given relative to the level of noise: a
direction is learned only if it stands out from what as many entries would show by chance.
"""

from dataclasses import replace

import numpy as np

from core.data.hashing import mix, stream_key
from core.data.layout import aligned_zeros
from core.executor.protocol import Executor
from core.kernels.implicit import Implicit, ials_sweep
from core.kernels.random import fill_normal
from core.kernels.vector import LANES
from core.learning.memory import ranker_factors
from core.learning.rankers.feedback import Choices, Feedback, Ladders
from core.ranker import IALS, Embedding, Ranker, term_weights

LADDERS: Ladders = {
    "regularization": lambda n: 0.5 * 1.3**n,
    "confidence": lambda n: 4 * 2.0**n,
    "discount": lambda n: n / 8,
}
# A trial has nearly settled after this many sweeps.
TRIAL_SWEEPS = 6
# Conjugate-gradient steps for each vector in a sweep.
STEPS = 2
# This many vectors are rotated at a time, which bounds the temporary arrays.
BATCH = 2048


class Ials:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        given = options | {"factors": options["factors"] or ranker_factors(*map(len, feedback.ids))}
        sweeps = {"sweeps": min(TRIAL_SWEEPS, options["sweeps"])}
        choices = feedback.tune("ials", lambda trial: Ials.fit(feedback, trial | sweeps), given, LADDERS)
        return Ials.fit(feedback, choices), choices

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        discounts, mass = _discounted(feedback, choices["discount"])
        size, loss = choices["factors"], _loss(mass, choices)
        confidences = np.full(len(mass[0]), choices["confidence"], np.float32), discounts
        buffers = [aligned_zeros(len(ids), -(-size // LANES) * LANES) for ids in feedback.ids]
        fill_normal(
            buffers[1], 0, size, mix(feedback.ids[1].hashes ^ stream_key(feedback.seed, 1)), size**-0.5
        )
        for sweep in range(1, choices["sweeps"] + 1):
            for side, (_, constant, per_entry) in enumerate(loss.tolist()):
                gram, exposure = _turn(
                    feedback.executor, buffers[side], buffers[1 - side], mass[1 - side], size
                )
                shared = Implicit(buffers[1 - side], gram, exposure, confidences[1 - side], STEPS)
                penalties = constant + per_entry * mass[side]
                feedback.executor.side(
                    ials_sweep, side, (buffers[side], penalties, confidences[side]), shared
                )
            feedback.stage.run.check()
            if sweep % TRIAL_SWEEPS == 1 and sweep > 1:
                feedback.report(ranker="ials", sweep=sweep)
        rows, columns = (np.ascontiguousarray(buffer[:, :size]) for buffer in buffers)
        return replace(
            feedback.popular,
            embedding=Embedding(rows, columns, loss, discounts),
            weights=term_weights({IALS: 1}),
        )


def _discounted(feedback: Feedback, power: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each column's weight, which is 1 on average, and each side's sums of weighted strengths."""
    columns = feedback.mass[1]
    discounts = np.maximum(columns, 1) ** -power
    discounts *= columns.sum() / (discounts @ columns)
    rows = np.zeros(len(feedback.ids[0]))
    for entries in feedback.shards():
        rows += np.bincount(entries.rows, entries.values * discounts[entries.columns], len(rows))
    return discounts.astype(np.float32), [rows, columns * discounts]


def _loss(mass: list[np.ndarray], choices: Choices) -> np.ndarray:
    """Build `Embedding.loss`. The power keeps the best regularization about the same at any confidence."""
    confidence = choices["confidence"]
    # An entry's row has this much mass, on average, and its column that much.
    typical = [float(own @ own / own.sum()) for own in mass]
    penalty = choices["regularization"] * confidence**0.75 * float(np.sqrt(typical).sum())
    lines = []
    for side in (0, 1):
        blanks = len(mass[1 - side])
        unit = penalty / (blanks + confidence * typical[side])
        lines.append([confidence, unit * blanks, unit * confidence])
    return np.array(lines)


def _turn(
    executor: Executor, own: np.ndarray, other: np.ndarray, mass: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rotate both sides in place so that the other's Gram matrix is diagonal.

    Return that diagonal, and each of the other side's lanes' mean square over entries.
    """
    mine, theirs = (np.split(buffer[:, :size], range(BATCH, len(buffer), BATCH)) for buffer in (own, other))
    shares = np.split((mass / mass.sum()).astype(np.float32), range(BATCH, len(other), BATCH))
    strengths, axes = np.linalg.eigh(np.sum(executor.each(lambda y: y.T @ y, theirs), 0, np.float64))
    axes = axes.astype(np.float32)

    def turn(lines: np.ndarray) -> None:
        turned = lines @ axes
        # A direction that the penalty removes dwindles into denormal numbers, which are very slow.
        np.multiply(turned, np.abs(turned) >= 1e-12, out=lines)

    executor.each(turn, mine + theirs)
    gram, exposure = np.zeros((2, other.shape[1]), np.float32)
    gram[:size] = np.maximum(strengths, 0)
    exposure[:size] = sum(executor.each(lambda k: shares[k] @ theirs[k] ** 2, range(len(theirs))))
    return gram, exposure
