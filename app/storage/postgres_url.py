"""A Postgres URL as libpq's connection parameters.

Neither library's parser will do alone. SQLAlchemy's takes one host and no socket folder. libpq's would change
the meaning of URLs that are in use (a `/` in a password, `+` for a space, `host=a:1&host=b:2`), and its
errors quote the password. So the hosts are read here, and SQLAlchemy reads the rest.
"""

import re
from collections.abc import Sequence
from urllib.parse import unquote

from sqlalchemy import make_url

from app.errors import StartupError

_URL = re.compile(
    r"""[^:]+://
    # An @ in the query, as in `host:5432/name?user=ann@example`, does not end a login.
    (?P<login>(?![^@]*[?&](?:user|password|sslpassword|application_name|host)=)[^:/]*(?::[^@]*)?@)?
    (?P<hosts>[^/?]*)
    (?P<rest>.*)""",
    re.VERBOSE | re.DOTALL,
)
_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:@]*))(?::(?P<port>\d*))?")


def connection_parameters(url: str) -> dict[str, str]:
    """Only those that the URL gives, so that libpq takes the others from PGHOST, PGPASSWORD and so on."""
    parts = _URL.fullmatch(url)
    if parts is None or (addresses := _addresses(parts["hosts"].split(","))) is None:
        raise StartupError("A2BAS_DATABASE_URL is not a valid URL; percent-encode its password.")
    parsed = make_url(f"postgresql://{parts['login'] or '@'}{parts['rest'].replace('@', '%40')}")
    parameters = {name: unquote(value) for name, value in addresses.items()}
    parameters |= parsed.translate_connect_args(username="user", database="dbname")
    parameters |= {name: ",".join(values) for name, values in parsed.normalized_query.items()}

    hosts = parsed.normalized_query.get("host", ())
    if len(hosts) > 1 or (hosts and not hosts[0].startswith("/")):  # A folder's name may hold a colon.
        parameters |= _addresses(hosts) or {}
    if parameters.get("ssl") == "true":  # JDBC's spelling, which libpq takes only in a URL.
        del parameters["ssl"]
        parameters["sslmode"] = "require"
    return parameters


def describe(parameters: dict[str, str]) -> str:
    """Where the database is, as a URL with no secret in it."""
    hosts = [f"[{host}]" if ":" in host else host for host in parameters.get("host", "").split(",")]
    ports = parameters.get("port", "").split(",")
    if len(ports) == 1:
        ports *= len(hosts)
    addresses = ",".join(f"{host}:{port}" if port else host for host, port in zip(hosts, ports, strict=False))
    login = f"{parameters['user']}@" if "user" in parameters else ""
    return f"postgresql://{login}{addresses.replace('/', '%2F')}/{parameters.get('dbname', '')}"


def _addresses(addresses: Sequence[str]) -> dict[str, str] | None:
    """`host` and `port` as libpq's two lists, or None unless each address is a host with an optional port."""
    matches = [match for address in addresses if (match := _ADDRESS.fullmatch(address))]
    if len(matches) < len(addresses):
        return None
    lists = {
        "host": [match["ipv6"] or match["name"] for match in matches],
        "port": [match["port"] or "" for match in matches],
    }
    return {name: ",".join(values) for name, values in lists.items() if any(values)}
