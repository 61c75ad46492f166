"""One inference request, from its bytes to the bytes of its answer."""

import math
import uuid
from typing import Any

import orjson

from app.http.bodies import parse_json
from app.http.conventions import clean_ids
from app.http.problems import validated
from app.inference_protocol.schemas import InferenceParameters, InferenceRequest, RequestedOutput
from app.inference_protocol.tensors import bad_tensor, read_inputs, write_output
from app.models.cache import Served
from app.models.prediction import predict_pairs
from app.settings import Settings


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
    answer = {
        "model_name": served.name,
        "model_version": str(served.number),
        "id": str(uuid.uuid4()) if request.id is None else request.id,
        "outputs": outputs,
    }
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
