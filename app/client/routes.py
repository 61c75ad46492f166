"""Which requests may be sent twice. A route is written as in the OpenAPI document, after its method."""

import re
from collections.abc import Sequence
from urllib.parse import quote

from .errors import misuse

# The service does their work once for each Idempotency-Key.
KEYED = {
    "POST /v1/matrices",
    "POST /v1/matrices/{name}/entries",
    "POST /v1/matrices/{name}/events",
    "PUT /v1/matrices/{name}/attributes/{side}",
    "POST /v1/matrices/{name}/attributes/{side}",
    "POST /v1/matrices/{name}/train",
    "POST /v1/matrices/{name}/compare",
    "POST /v1/matrices/{name}/erase",
    "POST /v1/models/{name}/refine",
    "POST /v1/models/{name}/update",
    "POST /v1/models/{name}/evaluate",
}
# Like a GET, they change nothing, or nothing more the second time.
HARMLESS = {
    "POST /v1/jobs/{id}/cancel",
    "PUT /v1/models/{name}/live",
    "PUT /v1/models/{name}/follow",
    "POST /v1/models/{name}/predict",
    "POST /v1/models/{name}/recommend",
    "POST /v1/models/{name}/similar",
    "POST /v1/models/{name}/fold-in",
    "POST /v1/models/{name}/fill",
    "POST /v2/models/{name}/infer",
    "POST /v2/models/{name}/versions/{n}/infer",
}


def is_harmless(route: str) -> bool:
    return route.startswith("GET ") or route in HARMLESS


def may_repeat(route: str) -> bool:
    return is_harmless(route) or route in KEYED


def locate(route: str, names: Sequence[object]) -> tuple[str, str]:
    """The method and the path. No name can lead to another route, as `..` or `a/versions/1` would."""
    for name in names:
        if name is None or not str(name).strip("."):
            raise misuse(f"{name!r} is not a valid name.")
    method, template = route.split()
    # The server decodes a path before it routes it, so a slash is escaped twice.
    parts = (quote(str(name).replace("/", "%2F"), safe="") for name in names)
    return method, re.sub(r"{\w+}", "{}", template).format(*parts)
