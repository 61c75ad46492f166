"""The client, as the commands set it up."""

from app.cli.remote.arguments import DEFAULT_URL
from app.cli.remote.display import warn
from app.client import Client

SECONDS_OF_PATIENCE = 30


def connect(url: str | None) -> Client:
    return Client(url or DEFAULT_URL, on_warning=warn, patience=SECONDS_OF_PATIENCE)
