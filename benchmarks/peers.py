"""LIBMF, cmfrec and Surprise behind one interface. Only training is timed."""

import ctypes
import time
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from importlib.metadata import files
from typing import Any

import numpy as np

from benchmarks.datasets import Parts
from benchmarks.report import rmse
from core.entries import Entries


@dataclass(frozen=True, eq=False)
class Fit:
    p: np.ndarray
    q: np.ndarray
    # The mean plus each row's bias, and each column's bias.
    c: np.ndarray
    d: np.ndarray
    seconds: float

    def errors(self, entries: Entries, bounds: tuple[float, float]) -> tuple[float, float]:
        """RMSE and MAE, with predictions clipped as ours are."""
        e, u, values = entries
        errors = (
            np.clip(np.einsum("ij,ij->i", self.p[e], self.q[u]) + self.c[e] + self.d[u], *bounds) - values
        )
        errors = np.nan_to_num(errors.astype(np.float64), nan=np.inf)
        return rmse(errors), float(np.abs(errors).mean())


def _structure(**members: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(members.items())})


_INT, _FLOAT, _BOOL = ctypes.c_int, ctypes.c_float, ctypes.c_bool
_Problem = _structure(m=_INT, n=_INT, size=ctypes.c_longlong, nodes=ctypes.c_void_p)
_Model = _structure(
    fun=_INT, m=_INT, n=_INT, k=_INT, b=_FLOAT, p=ctypes.POINTER(_FLOAT), q=ctypes.POINTER(_FLOAT)
)
_Parameters = _structure(
    **dict.fromkeys(("fun", "k", "threads", "bins", "epochs"), _INT),
    **dict.fromkeys(("p1", "p2", "q1", "q2", "eta"), _FLOAT),
    **dict.fromkeys(("nmf", "quiet", "copy"), _BOOL),
)


@cache
def _libmf() -> ctypes.CDLL:
    """The C interface of PyPI's libmf, whose Python wrapper would add its own copying to the time."""
    path = next(file for file in files("libmf") or [] if file.suffix == ".so").locate()
    library = ctypes.CDLL(str(path))
    if not hasattr(library, "omp_get_num_threads"):
        raise SystemExit(
            "This libmf was built without AVX and OpenMP, which is unfair to it: see docs/benchmarks.md."
        )
    library.mf_train.restype = ctypes.POINTER(_Model)
    return library


def libmf(parts: Parts, factors: int, threads: int, penalty: float, epochs: int, rate: float) -> Fit:
    nodes = np.rec.fromarrays(list(parts.training))
    problem = _Problem(*parts.shape, len(nodes), nodes.ctypes.data)
    parameters = _Parameters(
        0, factors, threads, 20, epochs, 0, penalty, 0, penalty, rate, False, True, False
    )
    began = time.perf_counter()
    model = _libmf().mf_train(ctypes.byref(problem), parameters)
    seconds = time.perf_counter() - began
    found = model.contents
    p, q = (
        np.ctypeslib.as_array(data, (n, found.k)).copy()
        for data, n in ((found.p, found.m), (found.q, found.n))
    )
    _libmf().mf_destroy_model(ctypes.byref(model))
    return Fit(p, q, np.zeros(len(p)), np.zeros(len(q)), seconds)


def cmfrec(parts: Parts, factors: int, threads: int, penalty: float, epochs: int, per_entry: bool) -> Fit:
    from cmfrec import CMF
    from scipy.sparse import coo_array

    rows, columns, values = parts.training
    entries = coo_array((values, (rows, columns)), parts.shape)
    options = {
        "lambda_": penalty,
        "scale_lam": per_entry,
        "niter": epochs,
        "precompute_for_predictions": False,
    }
    model = CMF(k=factors, nthreads=threads, use_float=True, verbose=False, **options)
    began = time.perf_counter()
    model.fit(entries)
    seconds = time.perf_counter() - began
    return Fit(model.A_, model.B_, model.glob_mean_ + model.user_bias_, model.item_bias_, seconds)


@cache
def surprise_trainset(parts: Parts) -> Any:
    from surprise import Trainset

    by_row, by_column = defaultdict(list), defaultdict(list)
    for e, u, value in zip(*(array.tolist() for array in parts.training), strict=True):
        by_row[e].append((u, value))
        by_column[u].append((e, value))
    names = [{str(k): k for k in range(size)} for size in parts.shape]
    return Trainset(by_row, by_column, *parts.shape, len(parts.training.values), parts.bounds, *names)


def surprise(
    parts: Parts, factors: int, threads: int, penalty: float, epochs: int, rate: float, start: float
) -> Fit:
    """Surprise has one thread, whatever it is offered."""
    from surprise import SVD

    trainset = surprise_trainset(parts)
    model = SVD(factors, epochs, lr_all=rate, reg_all=penalty, init_std_dev=start, random_state=0)
    began = time.perf_counter()
    model.fit(trainset)
    return Fit(model.pu, model.qi, trainset.global_mean + model.bu, model.bi, time.perf_counter() - began)
