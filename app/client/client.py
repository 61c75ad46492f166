"""The client itself, with the probes, the metrics and the Open Inference Protocol. It inherits the rest."""

from typing import Any

from .tables import Tables
from .values import Json, given


class Client(Tables):
    """An a2bas service. Keyword options are the HTTP API's own, and None leaves one at its default.

    `url` and `key` default to A2BAS_URL and A2BAS_API_KEY. `progress` may be a function of a stage, a
    fraction and a remark. `on_warning` takes each `ServiceWarning` in place of `warnings.warn`. A request
    that is safe to repeat is sent up to `retries` more times, and waiting for a job outlasts `patience`
    seconds without the service. `timeout` replaces the seconds of silence that a request outlasts: 120, or
    3,600 for files, removals and deletions. Other arguments, such as `verify`, go to `httpx.Client`.
    """

    def live(self) -> Json:
        """Probe whether the service is running. It is asked once, and `Unavailable` is raised if not."""
        return self._json("GET /health/live", retries=0)

    def ready(self) -> Json:
        """Probe whether the service can answer. It is asked once, and `Unavailable` is raised if not."""
        return self._json("GET /health/ready", retries=0)

    def limits(self) -> Json:
        return self._json("GET /v1/limits")

    def metrics(self) -> str:
        """Return the metrics in Prometheus's text format."""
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
