"""The OpenAPI document, and Swagger UI at /docs with every file served from here."""

from importlib.resources import files
from typing import Any, Literal

from fastapi import APIRouter, FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

from app.http.problems import MEANINGS, MEDIA_TYPE, ProblemBody
from app.http.route_table import Endpoint, RouteTable

DESCRIPTION = """
Upload the known entries of a large sparse matrix, train a model, and ask it for the rest.

Start with **POST /v1/matrices**, then **train**, poll the job, and **predict**. Row and column ids are
text; a JSON integer means its decimal text. Unknown fields and query parameters are refused. Errors are
RFC 9457 problems with a stable `code`. If this server needs a key, give it under **Authorize**.
"""
PROTOCOL_ERROR = {"type": "object", "required": ["error"], "properties": {"error": {"type": "string"}}}

router = APIRouter(include_in_schema=False)


@router.get("/docs")
async def show_docs() -> HTMLResponse:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="a2bas API",
        swagger_js_url="docs/swagger-ui-bundle.js",
        swagger_css_url="docs/swagger-ui.css",
        swagger_favicon_url="docs/favicon-32x32.png",
        swagger_ui_parameters={
            # Left on, the validator's badge would send this server's address to an outside host.
            "validatorUrl": None,
            # Each route shows its own schemas, and drawing them all again makes the page slow.
            "defaultModelsExpandDepth": -1,
            "tryItOutEnabled": True,
            "displayRequestDuration": True,
        },
    )


@router.get("/docs/{file}")
async def send_docs_file(
    file: Literal["swagger-ui-bundle.js", "swagger-ui.css", "favicon-32x32.png"],
) -> FileResponse:
    return FileResponse(str(files("fastapi_swagger.resources") / file))


def document_errors_and_keys(api: FastAPI, routes: RouteTable) -> None:
    """Add to the document what the gateway does for every route, so that no route has to repeat it."""
    generate = api.openapi
    finished: dict[str, Any] = {}

    def openapi() -> dict[str, Any]:
        if not finished:
            finished.update(_complete(generate(), routes))
        return finished

    api.openapi = openapi  # type: ignore[method-assign]


def _complete(document: dict[str, Any], routes: RouteTable) -> dict[str, Any]:
    components = document.setdefault("components", {})
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    schemas = components.setdefault("schemas", {})
    schemas.pop("HTTPValidationError", None)
    schemas.pop("ValidationError", None)
    schemas["Problem"] = ProblemBody.model_json_schema()
    for endpoint in routes.endpoints:
        if operation := document["paths"].get(endpoint.route, {}).get(endpoint.method.lower()):
            _complete_operation(operation, endpoint)
    return document


def _complete_operation(operation: dict[str, Any], endpoint: Endpoint) -> None:
    statuses = {403}
    if endpoint.need != "open":
        operation["security"] = [{"key": []}]
        operation["description"] = f"{operation.get('description', '')}\n\nKey: {endpoint.need}.".strip()
        statuses |= {401, 422, 500, 503}
    if "{" in endpoint.route:
        statuses.add(404)
    if endpoint.method != "GET":
        statuses |= {408, 413}
    if endpoint.need == "write":
        statuses.add(507)
    if endpoint.is_upload:
        statuses.add(429)
    if endpoint.route.startswith("/v2"):
        content: dict[str, Any] = {"application/json": {"schema": PROTOCOL_ERROR}}
    else:
        content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    responses = operation["responses"]
    for status in statuses | {int(status) for status in responses if status[0] in "45"}:
        own = responses.get(str(status), {}).get("description")
        description = MEANINGS[status] if own in (None, "Validation Error") else own
        responses[str(status)] = {"description": description, "content": content}
    operation["responses"] = dict(sorted(responses.items()))
