"""Tensors as JSON or, by the binary tensor extension, as raw bytes after the JSON."""

import math
import struct
from typing import Any

import numpy as np

from app.errors import Problem
from app.inference_protocol.schemas import InputTensor

INTEGER_TYPES = {
    f"{prefix}{bits}": np.dtype(f"<{kind}{bits // 8}")
    for prefix, kind in (("INT", "i"), ("UINT", "u"))
    for bits in (8, 16, 32, 64)
}
_LENGTH = struct.Struct("<I")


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
