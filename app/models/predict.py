"""The two predict routes.

The single one is the hottest path in the service. So it takes the bare request, reads its own query and
writes its own JSON, and is described to OpenAPI by hand.
"""

import re
from typing import Annotated, Any, get_args

import orjson
from fastapi import APIRouter, Query, Request, Response

from app.conventions import INT32_MAX, NAME_PATTERN, NamePath, clean_id, clean_ids
from app.dependencies import SettingsDep
from app.errors import Problem
from app.models.parameters import (
    CLIP_HELP,
    INTERVAL_HELP,
    UNKNOWN_HELP,
    VERSION_HELP,
    Unknown,
    VersionQuery,
    agree,
)
from app.models.prediction import predict_pair, predict_pairs
from app.models.schemas import BatchPrediction, PredictBody, Prediction
from app.problems import problems
from app.settings import Settings

PATH = "/v1/models/{name}/predict"
# The spellings that FastAPI takes on every other route.
BOOLEANS = dict.fromkeys(("true", "1", "yes", "on", "t", "y"), True) | dict.fromkeys(
    ("false", "0", "no", "off", "f", "n"), False
)
UNKNOWNS = get_args(Unknown)

router = APIRouter()


def _parameter(name: str, description: str, example: str | None = None, **schema: Any) -> dict[str, Any]:
    """Those with an example are the required ones."""
    return {
        "name": name,
        "in": "path" if name == "name" else "query",
        "required": example is not None,
        "description": description,
        "schema": schema | ({"examples": [example]} if example else {}),
    }


@router.get(
    PATH,
    summary="Predict one value",
    response_model=Prediction,
    responses=problems(404, 422),
    openapi_extra={
        "parameters": [
            _parameter("name", "The model.", "ratings", type="string", pattern=NAME_PATTERN),
            _parameter("row", "The row's id.", "1", type="string", minLength=1),
            _parameter("column", "The column's id.", "1", type="string", minLength=1),
            _parameter("version", VERSION_HELP, type="integer", minimum=1, maximum=INT32_MAX),
            _parameter("clip", CLIP_HELP, type="boolean"),
            _parameter("unknown", UNKNOWN_HELP, type="string", enum=list(UNKNOWNS)),
            _parameter("interval", INTERVAL_HELP, type="number", exclusiveMinimum=0, exclusiveMaximum=1),
        ]
    },
)
async def predict_one(request: Request) -> Response:
    """r̂ for a row and a column. For an id that the model does not know, `basis` says what stood in."""
    state, query, name = request.app.state, request.query_params, request.path_params["name"]
    settings, cache = state.settings, state.cache
    row, column = _id(query.get("row"), "row", settings), _id(query.get("column"), "column", settings)
    version, clip, unknown, interval = _options(query) if len(query) > 2 else (None, True, "fallback", None)
    served = cache.peek(name, version)
    if served is None:
        if not re.fullmatch(NAME_PATTERN, name):
            raise _invalid("name", f"must match {NAME_PATTERN}")
        served = await cache.fetch(name, version)
    answer = predict_pair(served, row, column, clip, unknown, interval)
    return Response(orjson.dumps(answer), media_type="application/json")


@router.post(PATH, summary="Predict many values", response_model=BatchPrediction, responses=problems(404))
def predict_many(
    name: NamePath,
    body: PredictBody,
    request: Request,
    settings: SettingsDep,
    version: VersionQuery = None,
    clip: Annotated[bool | None, Query(description=CLIP_HELP)] = None,
    unknown: Annotated[Unknown | None, Query(description=UNKNOWN_HELP)] = None,
    interval: Annotated[float | None, Query(gt=0, lt=1, description=INTERVAL_HELP)] = None,
) -> Response:
    """r̂ for each pair `rows[k]`, `columns[k]`, in order, and all from one version."""
    if (pairs := max(len(body.rows), len(body.columns))) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"The batch has {pairs} pairs")
    served = request.app.state.cache.get(name, agree("version", version, body.version, None))
    predictions = predict_pairs(
        served,
        clean_ids(body.rows, "rows", settings),
        clean_ids(body.columns, "columns", settings),
        agree("clip", clip, body.clip, True),
        agree("unknown", unknown, body.unknown, "fallback"),
        agree("interval", interval, body.interval, None),
    )
    answer = {
        "model": served.name,
        "version": served.number,
        "values": predictions.values,
        "basis": predictions.basis_names(),
    }
    if predictions.lower is not None:
        answer |= {"lower": predictions.lower, "upper": predictions.upper}
    return Response(orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY), media_type="application/json")


def _id(given: str | None, field: str, settings: Settings) -> str:
    if given is None:
        raise _invalid(field, "Field required")
    try:
        text = clean_id(given)
    except ValueError as error:
        raise _invalid(field, str(error)) from None
    if (size := len(text.encode())) > settings.max_id_bytes:
        raise settings.over_limit("max_id_bytes", f"The {field} id is {size} bytes long")
    return text


def _options(query: Any) -> tuple[int | None, bool, Any, float | None]:
    version = interval = None
    if "version" in query:
        digits = query["version"]
        if not (re.fullmatch("[0-9]{1,10}", digits) and 1 <= (version := int(digits)) <= INT32_MAX):
            raise _invalid("version", f"must be a whole number from 1 to {INT32_MAX}")
    if (clip := BOOLEANS.get(query.get("clip", "true").lower())) is None:
        raise _invalid("clip", "must be true or false")
    if (unknown := query.get("unknown", "fallback")) not in UNKNOWNS:
        raise _invalid("unknown", f"must be {' or '.join(UNKNOWNS)}")
    if "interval" in query:
        try:
            interval = float(query["interval"])
        except ValueError:
            interval = 0.0
        if not 0 < interval < 1:
            raise _invalid("interval", "must be a number between 0 and 1, such as 0.9")
    return version, clip, unknown, interval


def _invalid(field: str, fault: str) -> Problem:
    return Problem(422, "invalid_request", f"{field}: {fault}.")
