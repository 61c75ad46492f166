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
from core.kernels.vector import LANES, line_type
from core.learning.loop import is_large
from core.learning.memory import ranker_factors
from core.learning.rankers.feedback import LEAST_GAIN, Choices, Feedback, Ladders
from core.ranker import IALS, Embedding, Ranker, term_weights

LADDERS: Ladders = {
    "regularization": lambda n: 0.5 * 1.3**n,
    "confidence": lambda n: 4 * 2.0**n,
    "discount": lambda n: n / 8,
}
# A trial has nearly settled after this many sweeps.
TRIAL_SWEEPS = 6
# The limits of a trial. Those on a large matrix are rough, so only a clear gain is believed there.
FINE, ROUGH, ROUGH_GAIN = {"sweeps": TRIAL_SWEEPS}, {"sweeps": 4, "factors": 32}, 0.01
# Conjugate-gradient steps for each vector in a sweep.
STEPS = 2
# This many vectors are rotated at a time, which bounds the temporary arrays.
BATCH = 2048


class Ials:
    @staticmethod
    def tune(feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]:
        given = options | {"factors": options["factors"] or ranker_factors(*map(len, feedback.ids))}
        most, least_gain = (ROUGH, ROUGH_GAIN) if is_large(feedback.executor) else (FINE, LEAST_GAIN)
        limits = {name: min(limit, given[name]) for name, limit in most.items()}
        choices = feedback.tune(
            "ials", lambda trial: Ials.fit(feedback, trial | limits), given, LADDERS, least_gain
        )
        return Ials.fit(feedback, choices), choices

    @staticmethod
    def fit(feedback: Feedback, choices: Choices) -> Ranker:
        discounts, size = _discounts(feedback, choices["discount"]), choices["factors"]
        mass = _mass(feedback, discounts)
        rows, columns = (np.zeros((len(ids), size), np.float32) for ids in feedback.ids)
        fill_normal(columns, 0, size, mix(feedback.ids[1].hashes ^ stream_key(feedback.seed, 1)), size**-0.5)
        start = Embedding(rows, columns, _loss(mass, choices), discounts)
        embedding = _swept(feedback, start, mass, choices["sweeps"])
        return replace(feedback.popular, embedding=embedding, weights=term_weights({IALS: 1}))


def closed(feedback: Feedback, ranker: Ranker) -> Ranker:
    """Bring any ranker up to a few more entries, with one sweep. Its weights between columns stay."""
    embedding = ranker.embedding
    if embedding.columns.shape[1]:
        embedding = _swept(feedback, embedding, _mass(feedback, embedding.discounts), 1)
    return replace(ranker, embedding=embedding, popularity=feedback.popular.popularity)


def _swept(feedback: Feedback, start: Embedding, mass: list[np.ndarray], sweeps: int) -> Embedding:
    size, executor = start.columns.shape[1], feedback.executor
    width = -(-size // LANES) * LANES
    confidences = np.full(len(mass[0]), start.loss[0, 0], np.float32), start.discounts
    buffers = [aligned_zeros(len(ids), width) for ids in feedback.ids]
    for side, buffer in enumerate(buffers):
        buffer[:, :size] = start.side(side)
    for sweep in range(1, sweeps + 1):
        for side, (_, constant, per_entry) in enumerate(start.loss.tolist()):
            own, other = buffers[side], buffers[1 - side]
            gram, exposure = _turn(executor, own, other, mass[1 - side], size)
            shared = Implicit(other, gram, exposure, confidences[1 - side], STEPS, line_type(width))
            executor.side(
                ials_sweep, side, (own, constant + per_entry * mass[side], confidences[side]), shared
            )
        feedback.stage.run.check()
        if sweep % TRIAL_SWEEPS == 1 and sweep > 1:
            feedback.report(ranker="ials", sweep=sweep)
    rows, columns = (np.ascontiguousarray(buffer[:, :size]) for buffer in buffers)
    return Embedding(rows, columns, start.loss, start.discounts)


def _discounts(feedback: Feedback, power: float) -> np.ndarray:
    """Return each column's weight, which is 1 on average."""
    columns = feedback.mass[1]
    discounts = np.maximum(columns, 1) ** -power
    return (discounts * columns.sum() / (discounts @ columns)).astype(np.float32)


def _mass(feedback: Feedback, discounts: np.ndarray) -> list[np.ndarray]:
    """Return each side's sums of weighted strengths."""
    if (discounts == 1).all():
        return feedback.mass
    rows = np.zeros(len(feedback.ids[0]))
    for entries in feedback.shards():
        rows += np.bincount(entries.rows, entries.values * discounts[entries.columns], len(rows))
    return [rows, feedback.mass[1] * discounts]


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
