"""Serve the dashboard's files. They hold no data, so they need no key."""

import hashlib
from functools import cache
from pathlib import Path

from fastapi import HTTPException, Request, Response

from app.http.routing import access, guarded_router

STATIC = Path(__file__).with_name("static")
# Not left to `mimetypes`, which follows the host's tables: browsers refuse a module of the wrong type.
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # The browser itself then refuses to parse a string as markup, whatever a script tries.
    "require-trusted-types-for 'script'",
)
HEADERS = {
    "Content-Security-Policy": "; ".join(POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # Revalidated on each load, so that an upgrade never mixes old and new modules.
    "Cache-Control": "no-cache",
}

router = guarded_router()


@cache
def _files() -> dict[str, bytes]:
    """Every file by name, so that a request picks from a table and never names a path."""
    paths = (path for path in STATIC.rglob("*") if path.suffix in MEDIA_TYPES)
    return {path.relative_to(STATIC).as_posix(): path.read_bytes() for path in paths}


@router.get("/")
@access("open")
def page(request: Request) -> Response:
    return static_file("index.html", request)


@router.get("/static/{path:path}")
@access("open")
def static_file(path: str, request: Request) -> Response:
    content = _files().get(path)
    if content is None:
        raise HTTPException(404)
    headers = HEADERS | {"ETag": f'"{hashlib.sha256(content).hexdigest()[:32]}"'}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return Response(content, media_type=MEDIA_TYPES[Path(path).suffix], headers=headers)
