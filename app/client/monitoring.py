"""The probes, the limits, the metrics and the Open Inference Protocol."""

from typing import Any

from .answers import Json
from .connection import Connection
from .spelling import given


class Monitoring(Connection):
    """A probe is sent once, and raises `Unavailable` if the answer is no."""

    def live(self) -> Json:
        return self._json("GET /health/live", retries=0)

    def ready(self) -> Json:
        return self._json("GET /health/ready", retries=0)

    def limits(self) -> Json:
        return self._json("GET /v1/limits")

    def metrics(self) -> str:
        """In Prometheus's text format."""
        return self._request("GET /metrics").text

    def v2_live(self) -> Json:
        return self._json("GET /v2/health/live", retries=0)

    def v2_ready(self, model: str | None = None, version: int | None = None) -> Json:
        if model is None:
            return self._json("GET /v2/health/ready", retries=0)
        if version is None:
            return self._json("GET /v2/models/{name}/ready", model, retries=0)
        return self._json("GET /v2/models/{name}/versions/{n}/ready", model, version, retries=0)

    def v2_metadata(self, model: str | None = None, version: int | None = None) -> Json:
        if model is None:
            return self._json("GET /v2")
        if version is None:
            return self._json("GET /v2/models/{name}", model)
        return self._json("GET /v2/models/{name}/versions/{n}", model, version)

    def v2_infer(self, model: str, inputs: list[Json], version: int | None = None, **fields: Any) -> Json:
        body = given(inputs=inputs, **fields)
        if version is None:
            return self._json("POST /v2/models/{name}/infer", model, body=body)
        return self._json("POST /v2/models/{name}/versions/{n}/infer", model, version, body=body)
