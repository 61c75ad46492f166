"""The Open Inference Protocol (KServe V2) over REST: its messages, its tensors and its routes.

Tensors are JSON or, with the binary tensor extension, raw bytes that follow the JSON.
"""

import math
import struct
import uuid
from importlib.metadata import version as package_version
from typing import Annotated, Any, Literal

import numpy as np
import orjson
from fastapi import Header, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import select

from app.errors import Problem
from app.http.bodies import parse_json
from app.http.conventions import INT32_MAX, Body, NamePath, NumberPath, clean_ids
from app.http.problems import problems, validated
from app.http.routing import access, guarded_router
from app.models.catalog import find_version
from app.models.parameters import Unknown, VersionQuery
from app.models.prediction import predict_pairs
from app.models.served import Served
from app.models.tables import versions
from app.settings import Settings

OutputName = Literal["value", "basis", "lower", "upper"]


class Parameters(Body):
    """The protocol leaves their names free, and clients add their own, such as Triton's `priority`."""

    model_config = ConfigDict(extra="ignore")


class TensorParameters(Parameters):
    binary_data_size: int | None = Field(None, ge=0)
    binary_data: bool | None = None


class InputTensor(Body):
    name: Literal["row", "column"]
    shape: list[Annotated[int, Field(ge=0, le=INT32_MAX)]] = Field(max_length=8)
    datatype: str
    parameters: TensorParameters | None = None
    data: list[Any] | None = None


class RequestedOutput(Body):
    name: OutputName
    parameters: TensorParameters | None = None


class InferenceParameters(Parameters):
    binary_data_output: bool = False
    clip: bool = True
    unknown: Unknown = "fallback"
    interval: float | None = Field(default=None, gt=0, lt=1)


class InferenceRequest(Body):
    model_config = ConfigDict(protected_namespaces=())

    id: str | None = None
    model_name: str | None = None
    model_version: str | None = None
    parameters: InferenceParameters | None = None
    inputs: list[InputTensor]
    outputs: list[RequestedOutput] | None = Field(None, max_length=4)


class TensorMetadata(BaseModel):
    name: str
    datatype: str
    shape: list[int]


class OutputTensor(TensorMetadata):
    data: list[float] | list[str] | None = Field(None, description="Absent where the data follows as bytes.")
    parameters: dict[str, int] | None = None


class InferenceResponse(BaseModel):
    model_config = ConfigDict(protected_namespaces=())

    model_name: str
    model_version: str
    id: str
    outputs: list[OutputTensor]
    parameters: dict[str, str] | None = Field(
        None, description="`warning` and `warning_detail`, if a model that follows may lack some changes."
    )


class ServerMetadata(BaseModel):
    name: str
    version: str
    extensions: list[str]


class ModelMetadata(BaseModel):
    name: str
    versions: list[str]
    platform: str
    inputs: list[TensorMetadata]
    outputs: list[TensorMetadata]


class Live(BaseModel):
    live: bool


class Ready(BaseModel):
    ready: bool


class ModelReady(Ready):
    name: str


INTEGER_TYPES = {
    f"{prefix}{bits}": np.dtype(f"<{kind}{bits // 8}")
    for prefix, kind in (("INT", "i"), ("UINT", "u"))
    for bits in (8, 16, 32, 64)
}
_LENGTH = struct.Struct("<I")


def infer(
    served: Served, settings: Settings, body: bytes, json_length: int | None
) -> tuple[bytes, bytes | None]:
    """The answer's JSON, and the binary tensors that follow it if any were asked for."""
    json_length = len(body) if json_length is None else json_length
    if json_length > len(body):
        raise bad_tensor("Inference-Header-Content-Length is longer than the body.")
    request = validated(InferenceRequest, parse_json(body[:json_length], settings))
    if request.model_version and request.model_version != str(served.number):
        raise bad_tensor(f"model_version is not {served.number}, the version that this path names.")
    shape = _shape(request, settings)
    inputs = read_inputs(request.inputs, body[json_length:])
    options = request.parameters or InferenceParameters()
    rows, columns = (clean_ids(inputs[name], name, settings) for name in ("row", "column"))
    found = predict_pairs(served, rows, columns, options.clip, options.unknown, options.interval)
    numbers = {"value": found.values, "lower": found.lower, "upper": found.upper}
    defaults = [{"name": name} for name, array in numbers.items() if array is not None]
    outputs: list[dict[str, Any]] = []
    tensors = []
    for wanted in request.outputs or map(RequestedOutput.model_validate, defaults):
        elements = found.basis_names() if wanted.name == "basis" else numbers[wanted.name]
        if elements is None:
            raise bad_tensor(f"Output {wanted.name!r} needs the request parameter interval.")
        binary = wanted.parameters.binary_data if wanted.parameters else None
        binary = options.binary_data_output if binary is None else binary
        described, raw = write_output(wanted.name, elements, shape, binary)
        outputs.append(described)
        if binary:
            tensors.append(raw)
    answer: dict[str, Any] = {
        "model_name": served.name,
        "model_version": str(served.number),
        "id": str(uuid.uuid4()) if request.id is None else request.id,
        "outputs": outputs,
    }
    for warning in served.warnings:
        answer["parameters"] = {"warning": warning["code"], "warning_detail": warning["detail"]}
    return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY), b"".join(tensors) if tensors else None


def _shape(request: InferenceRequest, settings: Settings) -> list[int]:
    if sorted(tensor.name for tensor in request.inputs) != ["column", "row"]:
        raise bad_tensor("Give exactly two inputs, named row and column.")
    shape, other = (tensor.shape for tensor in request.inputs)
    if shape != other:
        raise bad_tensor(f"Inputs row and column must have one shape, and they have {shape} and {other}.")
    if (pairs := math.prod(shape)) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"There are {pairs} pairs")
    return shape


def bad_tensor(detail: str) -> Problem:
    return Problem(400, "bad_tensor", detail)


def read_inputs(tensors: list[InputTensor], raw: bytes) -> dict[str, list[Any]]:
    """Each input's elements in row-major order. `raw` has the binary inputs, one after another."""
    inputs: dict[str, list[Any]] = {}
    start = 0
    for tensor in tensors:
        if tensor.datatype != "BYTES" and tensor.datatype not in INTEGER_TYPES:
            raise bad_tensor(f"Input {tensor.name!r} holds ids, so its datatype must be BYTES or an integer.")
        size, count = tensor.parameters and tensor.parameters.binary_data_size, math.prod(tensor.shape)
        if (size is None) == (tensor.data is None):
            raise bad_tensor(f"Input {tensor.name!r} needs either data or the parameter binary_data_size.")
        if isinstance(size, int):
            if start + size > len(raw):
                raise bad_tensor(f"The body ends before the binary data of input {tensor.name!r} does.")
            elements = _decode(tensor, raw[start : start + size], count)
            start += size
        else:
            elements = _flatten(tensor.data or [])
        if len(elements) != count:
            raise bad_tensor(f"The data of input {tensor.name!r} does not match its shape {tensor.shape}.")
        inputs[tensor.name] = elements
    if start != len(raw):
        raise bad_tensor("The body has more binary data than its inputs account for.")
    return inputs


def write_output(
    name: str, elements: np.ndarray | list[str], shape: list[int], binary: bool
) -> tuple[dict[str, Any], bytes]:
    """An output tensor's JSON description and, if it is `binary`, its bytes."""
    data: Any = elements if isinstance(elements, list) else elements.astype("<f4")
    described = {"name": name, "datatype": "BYTES" if isinstance(data, list) else "FP32", "shape": shape}
    if not binary:
        return described | {"data": data}, b""
    if isinstance(data, list):
        raw = b"".join(_LENGTH.pack(len(text)) + text for text in map(str.encode, data))
    else:
        raw = data.tobytes()
    return described | {"parameters": {"binary_data_size": len(raw)}}, raw


def _flatten(data: list[Any]) -> list[Any]:
    while data and all(type(element) is list for element in data):
        data = [element for line in data for element in line]
    return data


def _decode(tensor: InputTensor, raw: bytes, count: int) -> list[Any]:
    """The elements of a binary tensor. Each text is preceded by its length."""
    mismatch = bad_tensor(
        f"The binary data of input {tensor.name!r} does not match its shape {tensor.shape}."
    )
    if (dtype := INTEGER_TYPES.get(tensor.datatype)) is not None:
        if len(raw) != count * dtype.itemsize:
            raise mismatch
        return np.frombuffer(raw, dtype).tolist()
    texts, end = [], 0
    try:
        for _ in range(count):
            start = end + _LENGTH.size
            end = start + _LENGTH.unpack_from(raw, end)[0]
            texts.append(raw[start:end].decode())
    except struct.error:
        raise mismatch from None
    except UnicodeDecodeError:
        raise bad_tensor(f"An id in input {tensor.name!r} is not UTF-8.") from None
    if end != len(raw):
        raise mismatch
    return texts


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
