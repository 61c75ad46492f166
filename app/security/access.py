"""Whether a request may call a route: by its key, or on a server with no keys, by where it comes from."""

import ipaddress
import re
from functools import lru_cache
from typing import Literal

from app.errors import Problem
from app.security.keys import Keyring

Access = Literal["open", "read", "write"]

_FORWARDING_HEADERS = frozenset(
    [b"forwarded", b"via", b"x-real-ip", b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto"]
)
_HOST = re.compile(rb"(?:\[([0-9a-fA-F:.]+)\]|([^:\[\]]+))(?::[0-9]+)?")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def authorize(keyring: Keyring, access: Access, headers: dict[bytes, bytes]) -> None:
    if not keyring.required:
        _refuse_foreign(headers)
        return
    if access == "open":
        return
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() != b"bearer":
        raise Problem(401, "key_required", "This server needs a key: send `Authorization: Bearer KEY`.")
    role = keyring.role_of(key.strip())
    if role is None:
        raise Problem(401, "key_invalid", "The key is unknown or revoked. `a2bas keys create` makes one.")
    if access == "write" and role != "write":
        raise Problem(403, "write_key_required", "This route needs a write key, and that is a read key.")


def _refuse_foreign(headers: dict[bytes, bytes]) -> None:
    """Any web page can post to localhost, and any proxy can pass the world on to it."""
    host = headers.get(b"host", b"localhost")
    if not _names_loopback(host):
        cause = "names another Host"
    elif b"origin" in headers and headers[b"origin"].lower() != b"http://" + host.lower():
        cause = "comes from a page of another Origin"
    elif not _FORWARDING_HEADERS.isdisjoint(headers):
        cause = "was forwarded by a proxy"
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
