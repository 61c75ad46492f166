"""The Open Inference Protocol (KServe V2) over REST."""

from importlib.metadata import version as package_version
from typing import Annotated, Any

from fastapi import Header, Request, Response
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import select

from app.errors import Problem
from app.http.conventions import NamePath, NumberPath
from app.http.problems import problems
from app.http.routing import access, guarded_router
from app.inference_protocol.inference import infer
from app.inference_protocol.schemas import (
    InferenceResponse,
    Live,
    ModelMetadata,
    ModelReady,
    Ready,
    ServerMetadata,
    TensorMetadata,
)
from app.models.catalog import find_version
from app.models.parameters import VersionQuery
from app.models.tables import versions

router = guarded_router("Open Inference Protocol")

LENGTH_HEADER = "Inference-Header-Content-Length"
JsonLength = Annotated[
    int | None,
    Header(alias=LENGTH_HEADER, ge=0, description="The bytes of JSON, where binary tensors follow it."),
]
_EXAMPLE = {
    "inputs": [
        {"name": "row", "shape": [2], "datatype": "BYTES", "data": ["alice", "bob"]},
        {"name": "column", "shape": [2], "datatype": "BYTES", "data": ["m3", "m2"]},
    ]
}
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_JSON = {"application/json": {"schema": {"type": "object", "required": ["inputs"]}, "example": _EXAMPLE}}
_INFER: dict[str, Any] = {
    "response_model": InferenceResponse,
    "responses": {200: {"content": _BINARY}} | problems(400, 404, 415),
    "openapi_extra": {"requestBody": {"required": True, "content": _JSON | _BINARY}},
    "description": "The inputs are `row` and `column`. The output is `value`, and `basis` on request. "
    "The request parameters are `clip`, `unknown` and `interval`, which adds `lower` and `upper`.",
}


# The protocol's text has the path without a slash, and its OpenAPI document has it with one.
@router.get("/v2/", include_in_schema=False)
@router.get("/v2", summary="Describe the server")
@access("read")
def describe_server() -> ServerMetadata:
    return ServerMetadata(name="a2bas", version=package_version("a2bas"), extensions=["binary_tensor_data"])


@router.get("/v2/health/live", summary="Check that the server is live")
@access("open")
async def check_server_live() -> Live:
    return Live(live=True)


@router.get("/v2/health/ready", summary="Check that the server is ready")
@access("open")
async def check_server_ready() -> Ready:
    return Ready(ready=True)


@router.get("/v2/models/{name}", summary="Describe a model's tensors")
@access("read")
def describe_tensors(name: NamePath, request: Request, version: VersionQuery = None) -> ModelMetadata:
    with request.app.state.database.read() as connection:
        own = versions.c.model_id == find_version(connection, name, version).model_id
        numbers = connection.scalars(select(versions.c.number).where(own).order_by(versions.c.number)).all()
    return ModelMetadata(
        name=name,
        versions=[str(number) for number in ([version] if version else numbers)],
        platform="a2bas",
        inputs=[TensorMetadata(name=side, datatype="BYTES", shape=[-1]) for side in ("row", "column")],
        outputs=[TensorMetadata(name="value", datatype="FP32", shape=[-1])],
    )


@router.get("/v2/models/{name}/versions/{n}", summary="Describe a version's tensors")
@access("read")
def describe_version_tensors(name: NamePath, n: NumberPath, request: Request) -> ModelMetadata:
    return describe_tensors(name, request, n)


@router.get("/v2/models/{name}/ready", summary="Check that a model can answer")
@access("read")
async def check_model_ready(name: NamePath, request: Request, version: VersionQuery = None) -> ModelReady:
    """This loads the version, so the first inference need not wait for it."""
    await request.app.state.cache.fetch(name, version)
    return ModelReady(name=name, ready=True)


@router.get("/v2/models/{name}/versions/{n}/ready", summary="Check that a version can answer")
@access("read")
async def check_version_ready(name: NamePath, n: NumberPath, request: Request) -> ModelReady:
    return await check_model_ready(name, request, n)


@router.post("/v2/models/{name}/infer", summary="Predict with a model", **_INFER)
@access("read")
async def infer_with_model(
    name: NamePath, request: Request, version: VersionQuery = None, json_length: JsonLength = None
) -> Response:
    if request.headers.get("content-encoding", "identity") != "identity":
        raise Problem(415, "unsupported_encoding", "Compressed requests are not read. Send it uncompressed.")
    state, body = request.app.state, await request.body()
    described, tensors = await run_in_threadpool(
        lambda: infer(state.cache.current(name, version), state.settings, body, json_length)
    )
    if tensors is None:
        return Response(described, media_type="application/json")
    headers = {LENGTH_HEADER: str(len(described))}
    return Response(described + tensors, media_type="application/octet-stream", headers=headers)


@router.post("/v2/models/{name}/versions/{n}/infer", summary="Predict with a version", **_INFER)
@access("read")
async def infer_with_version(
    name: NamePath, n: NumberPath, request: Request, json_length: JsonLength = None
) -> Response:
    return await infer_with_model(name, request, n, json_length)
