"""One inference request, from its bytes to the bytes of its answer.

Tensors are JSON or, by the binary tensor extension, raw bytes after the JSON.
"""

import math
import struct
import uuid
from typing import Any

import numpy as np
import orjson

from app.errors import Problem
from app.http.bodies import parse_json
from app.http.conventions import clean_ids
from app.http.problems import validated
from app.inference_protocol.schemas import InferenceParameters, InferenceRequest, InputTensor, RequestedOutput
from app.models.prediction import predict_pairs
from app.models.served import Served
from app.settings import Settings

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
