"""The Open Inference Protocol, with Triton's own client and with plain JSON."""

import json
import struct

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from tests.support.api import synthetic_entries, train, upload

NAME = "protocol"
ROWS, COLUMNS = ["r1", "nobody", "196", "zoë"], ["c2", "c3", "7", "nothing"]


@pytest.fixture(scope="module")
def expected(sqlite_client):
    upload(sqlite_client, NAME, [*synthetic_entries(), [196, 7, 4], ["zoë", 7, 2]])
    train(sqlite_client, NAME, factors=2, regularization=0.05)
    pairs = {"rows": ROWS, "columns": COLUMNS, "interval": 0.9}
    return sqlite_client.post(f"/v1/models/{NAME}/predict", json=pairs).json()


@pytest.fixture
def remote(sqlite_server, expected):
    with triton.InferenceServerClient(f"127.0.0.1:{sqlite_server.port}") as client:
        yield client


def inputs(rows, columns, dtype=object, **options):
    tensors = []
    for name, ids in (("row", rows), ("column", columns)):
        array = np.array(ids, dtype)
        tensors.append(triton.InferInput(name, list(array.shape), np_to_triton_dtype(array.dtype)))
        tensors[-1].set_data_from_numpy(array, **options)
    return tensors


def tensor(name, **changes):
    return {"name": name, "shape": [1], "datatype": "BYTES", "data": ["r1"]} | changes


def test_the_client_gets_health_and_metadata(remote, sqlite_client):
    assert remote.is_server_live() and remote.is_server_ready()
    assert remote.is_model_ready(NAME) and remote.is_model_ready(NAME, "1")
    assert not remote.is_model_ready("absent") and not remote.is_model_ready(NAME, "2")
    assert remote.get_server_metadata()["extensions"] == ["binary_tensor_data"]
    metadata = remote.get_model_metadata(NAME)
    assert metadata == remote.get_model_metadata(NAME, "1") and metadata["versions"] == ["1"]
    assert [each["name"] for each in metadata["inputs"] + metadata["outputs"]] == ["row", "column", "value"]
    assert sqlite_client.get("/v2/health/live").json() == {"live": True}
    assert sqlite_client.get("/v2/health/ready").json() == {"ready": True}


def test_the_client_on_its_defaults_gets_the_same_values_as_predict(remote, expected):
    result = remote.infer(NAME, inputs(ROWS, COLUMNS))
    assert "binary_data_size" in result.get_output("value")["parameters"]
    assert result.as_numpy("value") == pytest.approx(expected["values"])
    assert result.get_response()["model_version"] == "1"


@pytest.mark.parametrize("binary", [True, False])
def test_basis_and_intervals_come_in_the_shape_of_the_inputs(remote, expected, binary):
    names = ["basis", "lower", "upper"]
    result = remote.infer(
        NAME,
        inputs(np.reshape(ROWS, (2, 2)), np.reshape(COLUMNS, (2, 2)), binary_data=binary),
        model_version="1",
        outputs=[triton.InferRequestedOutput(name, binary_data=binary) for name in names],
        request_id="seven",
        parameters={"interval": 0.9},
    )
    basis, lower, upper = map(result.as_numpy, names)
    assert basis.astype(str).ravel().tolist() == expected["basis"]
    assert np.stack([lower, upper]) == pytest.approx(
        np.reshape([expected["lower"], expected["upper"]], (2, 2, 2))
    )
    assert result.get_response()["id"] == "seven"


def test_integer_tensors_are_ids_in_decimal(remote, expected):
    assert remote.infer(NAME, inputs([196], [7], np.int64)).as_numpy("value") == pytest.approx(
        expected["values"][2]
    )


def test_the_client_is_told_why_it_was_refused(remote):
    with pytest.raises(InferenceServerException, match="no row 'nobody'"):
        remote.infer(NAME, inputs(ROWS, COLUMNS), parameters={"unknown": "error"})
    with pytest.raises(InferenceServerException, match="no model 'absent'"):
        remote.infer("absent", inputs(ROWS, COLUMNS))


def binary_row(size):
    return tensor("row", data=None, parameters={"binary_data_size": size})


@pytest.mark.parametrize(
    ("row", "raw", "cause"),
    [
        (tensor("column"), b"", "named row and column"),
        (tensor("row", shape=[2]), b"", "one shape"),
        (tensor("row", data=["a", "b"]), b"", "does not match its shape"),
        (tensor("row", datatype="FP32"), b"", "BYTES or an integer"),
        (tensor("row", data=[1.5]), b"", "row[0]"),
        (tensor("row", data=None), b"", "binary_data_size"),
        (tensor("row"), b"extra", "more binary data"),
        (binary_row(9), b"abc", "ends before"),
        (binary_row(2), b"ab", "does not match its shape"),
        (binary_row(5), struct.pack("<I", 2**31) + b"a", "does not match its shape"),
        (binary_row(5), struct.pack("<I", 1) + b"\xff", "UTF-8"),
    ],
)
def test_a_malformed_tensor_is_refused_in_the_protocols_error_shape(sqlite_client, expected, row, raw, cause):
    head = json.dumps({"inputs": [row, tensor("column")]}).encode()
    headers = {"Inference-Header-Content-Length": str(len(head))}
    response = sqlite_client.post(f"/v2/models/{NAME}/infer", content=head + raw, headers=headers)
    assert response.status_code in (400, 422)
    assert list(response.json()) == ["error"] and cause in response.json()["error"]


def test_a_request_from_mlservers_pandas_codec_is_answered(sqlite_client, expected):
    tensors = [
        tensor(name, shape=[4, 1], data=ids, parameters={"content_type": "str"})
        for name, ids in (("row", ROWS), ("column", COLUMNS))
    ]
    request = {"parameters": {"content_type": "pd", "headers": None}, "inputs": tensors}
    answer = sqlite_client.post(f"/v2/models/{NAME}/infer", json=request).raise_for_status().json()
    assert answer["outputs"][0]["data"] == pytest.approx(expected["values"])


def test_the_server_is_described_with_a_trailing_slash_too(sqlite_client):
    assert sqlite_client.get("/v2/").raise_for_status().json() == sqlite_client.get("/v2").json()


def test_parameters_that_mean_nothing_here_are_ignored(remote, expected):
    parameters = {"trace": "abc", "weight": 0.5, "cache": False, "interval": 0.9}
    result = remote.infer(NAME, inputs(ROWS, COLUMNS), sequence_id=7, priority=1, parameters=parameters)
    assert result.as_numpy("lower") == pytest.approx(expected["lower"])
