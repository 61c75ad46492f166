import httpx
import pytest

from app.client import Client


class Wire(httpx.HTTPTransport):
    """Real HTTP that records each request, and suffers the `faults` that a test lines up."""

    def __init__(self):
        super().__init__()
        self.requests, self.faults = [], []

    def handle_request(self, request):
        self.requests.append(request)
        send = lambda: super(Wire, self).handle_request(request)  # noqa: E731
        return self.faults.pop(0)(send) if self.faults else send()


@pytest.fixture
def wire():
    return Wire()


@pytest.fixture
def warned():
    return []


@pytest.fixture
def api(sqlite_server, wire, warned, monkeypatch):
    monkeypatch.setattr("app.client.connection.FIRST_PAUSE", 0)
    with Client(sqlite_server.url, "", progress=False, on_warning=warned.append, transport=wire) as client:
        yield client
