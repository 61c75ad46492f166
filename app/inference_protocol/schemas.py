"""The messages of the Open Inference Protocol, as far as a2bas uses them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from app.http.conventions import INT32_MAX, Body
from app.models.parameters import Unknown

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
