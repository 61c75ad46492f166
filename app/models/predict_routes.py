"""The two predict routes, which are the hottest in the service."""

from codecs import BOM_UTF8
from typing import Annotated, Any
from urllib.parse import parse_qsl

from anyio import to_thread
from fastapi import Query, Request, Response
from starlette.types import Receive, Scope, Send

from app.http.bodies import json_response, parse_json
from app.http.conventions import Name, NamePath
from app.http.problems import problems, validated
from app.http.routing import GuardedRoute, access, guarded_router
from app.models.cache import ModelCache
from app.models.id_lists import cut_id_lists
from app.models.parameters import ValueOptions, ValueQuery, given_options
from app.models.prediction import predict_pair, predict_pairs
from app.models.schemas import BatchPrediction, PairQuery, PredictBody, Prediction
from app.settings import Settings

PATH = "/v1/models/{name}/predict"
_BODY = {"required": True, "content": {"application/json": {"schema": PredictBody.model_json_schema()}}}

router = guarded_router("models")


@access("read")
async def predict_one(name: NamePath, query: Annotated[PairQuery, Query()], request: Request) -> Response:
    """r̂ for a row and a column. For an id that the model does not know, `basis` says what stood in."""
    state = request.app.state
    settings = state.settings
    for side, text in ("row", query.row), ("column", query.column):
        if (size := len(text.encode())) > settings.max_id_bytes:
            raise settings.over_limit("max_id_bytes", f"The {side} id is {size} bytes long")
    served = state.cache.peek_pair(name, query.version, query.row, query.column)
    served = served or await to_thread.run_sync(state.cache.current, name, query.version)
    clip, unknown = query.clip is not False, query.unknown or "fallback"
    return json_response(predict_pair(served, query.row, query.column, clip, unknown, query.interval))


class _NamedPair(PairQuery):
    name: Name


class _PredictOneRoute(GuardedRoute):
    """Validates the arguments in one call. Left to FastAPI, a prediction takes over three times as long."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.app = self._answer

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        query = parse_qsl(scope["query_string"].decode(errors="replace"), keep_blank_values=True)
        pair = validated(_NamedPair, dict(query) | scope["path_params"])
        response = await predict_one(pair.name, pair, Request(scope))
        await response(scope, receive, send)


router.add_api_route(
    PATH,
    predict_one,
    summary="Predict one value",
    response_model=Prediction,
    responses=problems(413),
    route_class_override=_PredictOneRoute,
)


@router.post(
    PATH, summary="Predict many values", response_model=BatchPrediction, openapi_extra={"requestBody": _BODY}
)
@access("read")
async def predict_many(name: NamePath, query: ValueQuery, request: Request) -> Response:
    """r̂ for each pair `rows[k]`, `columns[k]`, in order, and all from one version."""
    state, body = request.app.state, await request.body()
    return await to_thread.run_sync(_answer_batch, state.cache, state.settings, name, query, body)


def _answer_batch(
    cache: ModelCache, settings: Settings, name: str, query: ValueOptions, sent: bytes
) -> Response:
    """The body is read here, and not by FastAPI, so that its lists of ids need not be parsed."""
    rest, lists = cut_id_lists(sent.removeprefix(BOM_UTF8), settings.max_id_bytes)
    body = validated(PredictBody, parse_json(rest, settings)).model_copy(update=lists)
    if (pairs := max(len(body.rows), len(body.columns))) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"The batch has {pairs} pairs")
    options = given_options(query, body)
    served = cache.current(name, options.pop("version", None))
    predictions = predict_pairs(served, body.rows, body.columns, settings=settings, **options)
    answer = {
        "model": served.name,
        "version": served.number,
        "values": predictions.values,
        "basis": predictions.basis_names(),
    }
    if predictions.lower is not None:
        answer |= {"lower": predictions.lower, "upper": predictions.upper}
    return json_response(answer | ({"warnings": served.warnings} if served.warnings else {}))
