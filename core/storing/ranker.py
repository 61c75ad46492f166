"""The part `ranker`: what orders lists by relevance."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from core.ids import Ids
from core.ranker import Embedding, ItemWeights, Popularity, Ranker, Recency, StrengthCurve
from core.storing.arrays import SIDES, checked_array, damaged

GROUPS = {
    "signal": StrengthCurve,
    "popularity": Popularity,
    "embedding": Embedding,
    "neighbours": ItemWeights,
}
# Each is the path of an array within a `Model`.
NAMES = [
    *(f"{side}/counts" for side in SIDES),
    *(f"ranker/{group}/{field.name}" for group, kind in GROUPS.items() for field in fields(kind)),
    "ranker/weights",
]
RECENCY, TREND = "ranker/recency/numbers", "ranker/trend"
# Sums of products of larger numbers could overflow float32.
LARGEST = 1e9


def read(arrays: Mapping[str, np.ndarray], prefix: str, ids: list[Ids], parts: list[str]) -> Ranker:
    def array(name: str, dtype: type, *shape: int | None) -> np.ndarray:
        return checked_array(arrays, f"{prefix}/ranker/{name}", dtype, shape)

    rows, columns = map(len, ids)
    values = array("signal/values", np.float64, None)
    signal = StrengthCurve(
        array("signal/liked", np.float64, 1), values, array("signal/strengths", np.float64, len(values))
    )
    popularity = Popularity(
        array("popularity/rows", np.float32, rows), array("popularity/columns", np.float32, columns)
    )
    p = array("embedding/rows", np.float32, rows, None)
    q = array("embedding/columns", np.float32, columns, p.shape[1])
    embedding = Embedding(
        p, q, array("embedding/loss", np.float64, 2, 3), array("embedding/discounts", np.float32, columns)
    )
    linked = array("neighbours/columns", np.int32, None)
    targets = array("neighbours/targets", np.uint16, len(linked), None)
    neighbours = ItemWeights(linked, targets, array("neighbours/weights", np.float32, *targets.shape))
    weights = array("weights", np.float64, 3)
    if np.diff(linked, prepend=-1, append=columns).min() <= 0 or (targets >= len(linked)).any():
        raise damaged("its ranker's neighbours do not fit its columns")
    trend = array("trend", np.float32, columns) if "trend" in parts else None
    numbers = (
        signal.strengths,
        *vars(popularity).values(),
        p,
        q,
        embedding.loss,
        embedding.discounts,
        neighbours.weights,
        weights,
        *([] if trend is None else [trend]),
    )
    too_large = any(max(part.max(initial=0), -part.min(initial=0)) > LARGEST for part in numbers)
    if (
        too_large
        or not len(values)
        or min(embedding.loss.min(), embedding.discounts.min()) <= 0
        or signal.strengths.min() < 0
    ):
        raise damaged("its ranker holds a number that is out of range")
    recency = _recency(arrays, prefix) if "recency" in parts else None
    return Ranker(signal, popularity, embedding, neighbours, weights, recency, trend)


def _recency(arrays: Mapping[str, np.ndarray], prefix: str) -> Recency:
    recency = Recency(*checked_array(arrays, f"{prefix}/{RECENCY}", np.float64, (3,)).tolist())
    if recency.half_life < 1 or not 0 <= recency.unit <= LARGEST:
        raise damaged("its ranker's half-life is out of range")
    return recency
