"""The two predict routes.

They are the hottest paths in the service. So they take the bare request, read their own query and body,
write their own JSON, and are described to OpenAPI by hand.
"""

import re
from codecs import BOM_UTF8
from contextlib import suppress
from typing import Any, get_args
from urllib.parse import parse_qsl

import orjson
from anyio import to_thread
from fastapi import APIRouter, Request, Response
from pydantic import ValidationError

from app.errors import Problem
from app.http.bodies import parse_json
from app.http.conventions import INT32_MAX, NAME_PATTERN, clean_id
from app.http.problems import invalid_request, problems
from app.models.cache import ModelCache
from app.models.id_lists import cut_id_lists
from app.models.parameters import (
    CLIP_HELP,
    INTERVAL_HELP,
    UNKNOWN_HELP,
    VERSION_HELP,
    Unknown,
    agree,
)
from app.models.prediction import predict_pair, predict_pairs
from app.models.schemas import BatchPrediction, PredictBody, Prediction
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


_MODEL = _parameter("name", "The model.", "ratings", type="string", pattern=NAME_PATTERN)
_PAIR = [_parameter(side, f"The {side}'s id.", "1", type="string", minLength=1) for side in ("row", "column")]
_OPTIONS = [
    _parameter("version", VERSION_HELP, type="integer", minimum=1, maximum=INT32_MAX),
    _parameter("clip", CLIP_HELP, type="boolean"),
    _parameter("unknown", UNKNOWN_HELP, type="string", enum=list(UNKNOWNS)),
    _parameter("interval", INTERVAL_HELP, type="number", exclusiveMinimum=0, exclusiveMaximum=1),
]
_BODY = {"required": True, "content": {"application/json": {"schema": PredictBody.model_json_schema()}}}


@router.get(
    PATH,
    summary="Predict one value",
    response_model=Prediction,
    responses=problems(404, 413, 422),
    openapi_extra={"parameters": [_MODEL, *_PAIR, *_OPTIONS]},
)
async def predict_one(request: Request) -> Response:
    """r̂ for a row and a column. For an id that the model does not know, `basis` says what stood in."""
    scope = request.scope
    state, query, name = scope["app"].state, _parse(scope["query_string"]), scope["path_params"]["name"]
    settings = state.settings
    row, column = _id(query.get("row"), "row", settings), _id(query.get("column"), "column", settings)
    options = _options(query) if len(query) > 2 else {}
    version = options.pop("version", None)
    served = state.cache.peek(name, version) or await state.cache.fetch(_checked(name), version)
    answer = predict_pair(served, row, column, **options)
    return Response(orjson.dumps(answer), media_type="application/json")


@router.post(
    PATH,
    summary="Predict many values",
    response_model=BatchPrediction,
    responses=problems(404, 408, 413, 422),
    openapi_extra={"parameters": [_MODEL, *_OPTIONS], "requestBody": _BODY},
)
async def predict_many(request: Request) -> Response:
    """r̂ for each pair `rows[k]`, `columns[k]`, in order, and all from one version."""
    state, name = request.app.state, _checked(request.path_params["name"])
    options = _options(_parse(request.scope["query_string"]))
    body = await request.body()
    answer = await to_thread.run_sync(_answer_batch, state.cache, state.settings, name, options, body)
    return Response(answer, media_type="application/json")


def _answer_batch(
    cache: ModelCache, settings: Settings, name: str, in_query: dict[str, Any], sent: bytes
) -> bytes:
    rest, lists = cut_id_lists(sent.removeprefix(BOM_UTF8), settings.max_id_bytes)
    try:
        body = PredictBody.model_validate(parse_json(rest, settings)).model_copy(update=lists)
    except ValidationError as error:
        raise invalid_request(error.errors(include_input=False)) from None
    if (pairs := max(len(body.rows), len(body.columns))) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"The batch has {pairs} pairs")
    options = {}
    for option in (parameter["name"] for parameter in _OPTIONS):
        if (value := agree(option, in_query.get(option), getattr(body, option), None)) is not None:
            options[option] = value
    served = cache.get(name, options.pop("version", None))
    predictions = predict_pairs(served, body.rows, body.columns, settings=settings, **options)
    answer = {
        "model": served.name,
        "version": served.number,
        "values": predictions.values,
        "basis": predictions.basis_names(),
    }
    if predictions.lower is not None:
        answer |= {"lower": predictions.lower, "upper": predictions.upper}
    return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)


def _checked(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise _invalid("name", f"must match {NAME_PATTERN}")
    return name


def _parse(query: bytes) -> dict[str, str]:
    """Starlette's parser takes longer than the prediction. Most queries have nothing to unescape."""
    text = query.decode(errors="replace")
    if "%" in text or "+" in text:
        return dict(parse_qsl(text, keep_blank_values=True))
    parsed = {}
    for pair in text.split("&"):
        name, _, value = pair.partition("=")
        parsed[name] = value
    return parsed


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


def _options(query: dict[str, str]) -> dict[str, Any]:
    """Only those that are given."""
    options: dict[str, Any] = {}
    if (text := query.get("version")) is not None:
        options["version"] = int(text) if re.fullmatch("[0-9]{1,10}", text) else 0
        if not 1 <= options["version"] <= INT32_MAX:
            raise _invalid("version", f"must be a whole number from 1 to {INT32_MAX}")
    if (text := query.get("clip")) is not None:
        if text.lower() not in BOOLEANS:
            raise _invalid("clip", "must be true or false")
        options["clip"] = BOOLEANS[text.lower()]
    if (text := query.get("unknown")) is not None:
        if text not in UNKNOWNS:
            raise _invalid("unknown", f"must be {' or '.join(UNKNOWNS)}")
        options["unknown"] = text
    if (text := query.get("interval")) is not None:
        with suppress(ValueError):
            options["interval"] = float(text)
        if not 0 < options.get("interval", 0) < 1:
            raise _invalid("interval", "must be a number between 0 and 1, such as 0.9")
    return options


def _invalid(field: str, fault: str) -> Problem:
    return Problem(422, "invalid_request", f"{field}: {fault}.")
