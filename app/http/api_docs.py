"""The OpenAPI document, and Swagger UI at /docs with every file served from here."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any, Literal

from fastapi import FastAPI, Request
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.openapi.utils import get_openapi
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse

from app.http.gateway import forwarded_prefix
from app.http.problems import MEANINGS, MEDIA_TYPE, ProblemBody
from app.http.routing import GuardedRoute, access, guarded_router

DESCRIPTION = """
Upload the known entries of a large sparse matrix, train a model, and ask it for the rest.

Start with **POST /v1/matrices**, then **train**, poll the job, and **predict**. Row and column ids are
text; a JSON integer means its decimal text. Unknown fields and query parameters are refused. Errors are
RFC 9457 problems with a stable `code`. If this server needs a key, give it under **Authorize**.
"""
PROTOCOL_ERROR = {"type": "object", "required": ["error"], "properties": {"error": {"type": "string"}}}

router = guarded_router()


@router.get("/openapi.json")
@access("open")
async def send_openapi(request: Request, relative: bool = False) -> JSONResponse:
    """/docs asks for a `relative` server, which holds under any prefix. Not every generator reads one."""
    server = "." if relative else forwarded_prefix(dict(request.headers.raw)).decode()
    return JSONResponse(request.app.openapi() | ({"servers": [{"url": server}]} if server else {}))


@router.get("/docs")
@access("open")
async def show_docs() -> HTMLResponse:
    return get_swagger_ui_html(
        openapi_url="openapi.json?relative=true",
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
@access("open")
async def send_docs_file(
    file: Literal["swagger-ui-bundle.js", "swagger-ui.css", "favicon-32x32.png"],
) -> FileResponse:
    return FileResponse(str(files("fastapi_swagger.resources") / file))


def describe_api(api: FastAPI, routes: Sequence[GuardedRoute]) -> dict[str, Any]:
    """FastAPI's document, with the key and the errors that follow from each route's declaration."""
    document = get_openapi(title=api.title, version=api.version, description=DESCRIPTION, routes=routes)
    components = document.setdefault("components", {})
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    schemas = components.setdefault("schemas", {})
    schemas.pop("HTTPValidationError", None)
    schemas.pop("ValidationError", None)
    schemas["Problem"] = ProblemBody.model_json_schema()
    for route in routes:
        if route.include_in_schema:
            _complete_operation(document["paths"][route.path_format][route.method.lower()], route)
    return document


def _complete_operation(operation: dict[str, Any], route: GuardedRoute) -> None:
    for parameter in operation.get("parameters", []):
        # Swagger UI fills a box from `example`, and not from its schema's `examples`.
        if parameter["required"] and (examples := parameter["schema"].get("examples")):
            parameter["example"] = examples[0]
    statuses = {403}
    if route.access != "open":
        operation["security"] = [{"key": []}]
        operation["description"] = f"{operation.get('description', '')}\n\nKey: {route.access}.".strip()
        statuses |= {401, 422, 500, 503}
    if "{" in route.path:
        statuses.add(404)
    if route.method != "GET":
        statuses |= {408, 413}
    if route.access == "write":
        statuses.add(507)
    if route.is_upload:
        statuses.add(429)
    if route.path.startswith("/v2"):
        content: dict[str, Any] = {"application/json": {"schema": PROTOCOL_ERROR}}
    else:
        content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    responses = operation["responses"]
    for status in statuses | {int(status) for status in responses if status[0] in "45"}:
        own = responses.get(str(status), {}).get("description")
        description = MEANINGS[status] if own in (None, "Validation Error") else own
        responses[str(status)] = {"description": description, "content": content}
    operation["responses"] = dict(sorted(responses.items()))
