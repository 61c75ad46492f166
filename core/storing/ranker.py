"""The part `ranker`, which orders lists by relevance, and the parts that add to it."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from core.actions import Actions
from core.ids import Ids
from core.ranker import (
    TERMS,
    Embedding,
    ItemWeights,
    NextItems,
    Popularity,
    Ranker,
    Recency,
    Repeats,
    StrengthCurve,
    term_weights,
)
from core.storing.arrays import SIDES, checked_array, damaged


def _names(group: str, kind: type) -> list[str]:
    return [f"ranker/{group}/{field.name}" for field in fields(kind)]


# Each is the path of an array within a `Model`.
NAMES = [
    *(f"{side}/counts" for side in SIDES),
    *(f"ranker/signal/{name}" for name in ("liked", "values", "strengths")),
    *_names("popularity", Popularity),
    *_names("embedding", Embedding),
    *(f"ranker/neighbours/{name}" for name in ("columns", "targets", "weights")),
    "ranker/weights",
]
RECENCY, TREND, STARTS = "ranker/recency/numbers", "ranker/trend", "ranker/neighbours/starts"
SEQUENCE_NAMES = [*_names("sequence/links", ItemWeights), "ranker/sequence/memory"]
REPEATS_NAMES, ACTIONS_NAMES = _names("repeats", Repeats), _names("signal/actions", Actions)
# Sums of products of larger numbers could overflow float32.
LARGEST = 1e9


def read(arrays: Mapping[str, np.ndarray], prefix: str, ids: list[Ids], parts: list[str]) -> Ranker:
    def array(name: str, dtype: type, *shape: int | None, most: float = LARGEST) -> np.ndarray:
        found = checked_array(arrays, f"{prefix}/ranker/{name}", dtype, shape)
        _require(found.dtype.kind != "f" or -most <= found.min(initial=0) <= found.max(initial=0) <= most)
        return found

    def links(name: str) -> ItemWeights:
        linked = array(f"{name}/columns", np.int32, None)
        if "sparse_weights" in parts:
            starts = array(f"{name}/starts", np.int64, len(linked) + 1)
            targets = array(f"{name}/targets", np.int32, int(starts[-1]))
        else:
            # All lines had one length, and were stored as a table.
            targets = array(f"{name}/targets", np.uint16, len(linked), None)
            starts = np.arange(len(linked) + 1) * targets.shape[1]
        weights = array(f"{name}/weights", np.float32, *targets.shape)
        are_lines = starts[0] == 0 and (starts[1:] >= starts[:-1]).all()
        are_inside = not targets.size or 0 <= targets.min() <= targets.max() < len(linked)
        if np.diff(linked, prepend=-1, append=columns).min() <= 0 or not (are_lines and are_inside):
            raise damaged("its ranker's neighbours do not fit its columns")
        return ItemWeights(linked, starts, targets.astype(np.int32, copy=False).ravel(), weights.ravel())

    (rows, columns), actions, sequence, repeats = map(len, ids), None, None, None
    if "actions" in parts:
        codes = array("signal/actions/codes", np.uint32, None)
        actions = Actions(codes, array("signal/actions/weights", np.float32, len(codes) + 1))
    values = array("signal/values", np.float64, None, most=np.inf)
    strengths = array("signal/strengths", np.float64, len(values))
    signal = StrengthCurve(array("signal/liked", np.float64, 1, most=np.inf), values, strengths, actions)
    popularity = Popularity(
        array("popularity/rows", np.float32, rows), array("popularity/columns", np.float32, columns)
    )
    p = array("embedding/rows", np.float32, rows, None)
    q = array("embedding/columns", np.float32, columns, p.shape[1])
    embedding = Embedding(
        p, q, array("embedding/loss", np.float64, 2, 3), array("embedding/discounts", np.float32, columns)
    )
    _require(
        len(values) and min(embedding.loss.min(), embedding.discounts.min()) > 0 and strengths.min() >= 0
    )
    if "sequence" in parts:
        sequence = NextItems(links("sequence/links"), array("sequence/memory", np.float64, 1))
        _require(sequence.memory[0] > 0)
    if "repeats" in parts:
        half_life = array("repeats/half_life", np.float64, 1, most=np.inf)
        repeats = Repeats(array("repeats/weights", np.float64, len(TERMS)), half_life)
        _require(half_life[0] >= 1 and popularity.columns.min() >= 0)
    weights = term_weights(array("weights", np.float64, len(TERMS) if "sparse_weights" in parts else 3))
    trend = array("trend", np.float32, columns) if "trend" in parts else None
    recency = _recency(arrays, prefix) if "recency" in parts else None
    return Ranker(
        signal, popularity, embedding, links("neighbours"), weights, recency, trend, sequence, repeats
    )


def _require(is_in_range: object) -> None:
    if not is_in_range:
        raise damaged("its ranker holds a number that is out of range")


def _recency(arrays: Mapping[str, np.ndarray], prefix: str) -> Recency:
    recency = Recency(*checked_array(arrays, f"{prefix}/{RECENCY}", np.float64, (3,)).tolist())
    if recency.half_life < 1 or not 0 <= recency.unit <= LARGEST:
        raise damaged("its ranker's half-life is out of range")
    return recency
