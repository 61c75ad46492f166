"""API keys, and whether a request may call a route: by its key or, with no keys, by where it comes from.

Only a key's digest is stored. A key has 256 random bits, so a fast hash is enough.
"""

import hashlib
import hmac
import ipaddress
import re
import secrets
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, Literal

from sqlalchemy import Connection, func, insert, select, update

from app.errors import Problem
from app.settings import Settings
from app.storage.database import Database, now, times_of
from app.storage.tables import api_keys

Role = Literal["read", "write"]
Access = Literal["open", "read", "write"]

# The role of the request that is being answered. On a server with no keys, it is "write".
caller_role: ContextVar[Role] = ContextVar("caller_role")

# Proxies name their headers freely, so this matches the families, such as X-Forwarded-* and *-Client-IP.
_FORWARDING_HEADER = re.compile(
    rb"forwarded|^via$|^cdn-loop$|(?:real|client|connecting|remote).?(?:ip|addr)"
    rb"|^x.(?:original|envoy|prox|scheme|script.name)"
)
_HOST = re.compile(rb"(?:\[([0-9a-fA-F:.]+)\]|([^:\[\]]+))(?::[0-9]+)?")


def create_key(connection: Connection, role: Role, name: str) -> tuple[str, str]:
    """The new key's id, and the key, which cannot be had again."""
    key_id = secrets.token_hex(6)
    key = f"a2bas_{key_id}_{secrets.token_hex(32)}"
    connection.execute(
        insert(api_keys).values(
            id=key_id, name=name, role=role, digest=_digest(key.encode()), created_at=now()
        )
    )
    return key_id, key


def list_keys(connection: Connection) -> list[dict[str, Any]]:
    return [
        {"id": row.id, "name": row.name, "role": row.role} | times_of(row)
        for row in connection.execute(select(api_keys).order_by(api_keys.c.created_at))
    ]


def revoke_key(connection: Connection, key_id: str) -> bool:
    """The row stays, so that revoking the last key does not open the server to everyone."""
    revoked_at = func.coalesce(api_keys.c.revoked_at, now())
    return bool(
        connection.execute(
            update(api_keys).where(api_keys.c.id == key_id).values(revoked_at=revoked_at)
        ).rowcount
    )


class Keyring:
    """The keys as last read, so that checking one needs no database and outlasts an outage."""

    def __init__(self, database: Database, settings: Settings, loopback: bool) -> None:
        self._database = database
        self._configured = settings.api_key and _digest(settings.api_key.get_secret_value().encode())
        self._always_required = bool(self._configured) or not loopback
        self._stored: dict[bytes, tuple[str, Role]] = {}
        self.required = True

    def refresh(self) -> None:
        with self._database.read() as connection:
            rows = connection.execute(select(api_keys)).all()
        self._stored = {row.id.encode(): (row.digest, row.role) for row in rows if row.revoked_at is None}
        self.required = self._always_required or bool(rows)

    def role_of(self, key: bytes) -> Role | None:
        digest = _digest(key)
        if self._configured and hmac.compare_digest(digest, self._configured):
            return "write"
        # The id is no secret, so finding by it leaks nothing.
        stored = self._stored.get(key.removeprefix(b"a2bas_").partition(b"_")[0])
        return stored[1] if stored and hmac.compare_digest(digest, stored[0]) else None


def _digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def authorize(keyring: Keyring, access: Access, headers: dict[bytes, bytes], http_version: str) -> Role:
    if not keyring.required:
        _refuse_foreign(headers, http_version)
        return "write"
    if access == "open":
        return "read"
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() != b"bearer":
        raise Problem(401, "key_required", "This server needs a key: send `Authorization: Bearer KEY`.")
    role = keyring.role_of(key.strip())
    if role is None:
        raise Problem(401, "key_invalid", "The key is unknown or revoked. `a2bas keys create` makes one.")
    if access == "write":
        require_write_key(role, "This route")
    return role


def require_write_key(role: Role, what: str) -> None:
    if role != "write":
        raise Problem(403, "write_key_required", f"{what} needs a write key, and that is a read key.")


def _refuse_foreign(headers: dict[bytes, bytes], http_version: str) -> None:
    """Any web page can post to localhost, and any proxy can pass the world on to it."""
    host = headers.get(b"host", b"localhost")
    if not _names_loopback(host):
        cause = "names another Host"
    elif b"origin" in headers and headers[b"origin"].lower() != b"http://" + host.lower():
        cause = "comes from a page of another Origin"
    elif any(map(_FORWARDING_HEADER.search, headers)):
        cause = "was forwarded by a proxy"
    elif http_version == "1.0":
        # With `proxy_pass` alone, nginx adds no header and names the server's own Host.
        cause = "is in HTTP/1.0, as a proxy sends it"
    else:
        return
    raise Problem(
        403,
        "foreign_request",
        f"This server has no keys, so it answers only its own machine, and this request {cause}. "
        "Set A2BAS_API_KEY, or run `a2bas keys create --role write`.",
    )


@lru_cache(maxsize=64)
def _names_loopback(host: bytes) -> bool:
    match = _HOST.fullmatch(host)
    return match is not None and is_loopback((match[1] or match[2]).decode("latin-1"))
