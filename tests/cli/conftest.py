import json
import socket
from dataclasses import dataclass

import pytest

from app.cli.main import main
from tests.support.api import train, upload


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def table(self):
        return [line.split() for line in self.out.splitlines()]


@pytest.fixture
def a2bas(sqlite_server, monkeypatch, capsys, tmp_path):
    """Run a command in this process, to save a start-up each time. It still talks real HTTP."""
    monkeypatch.setenv("A2BAS_URL", sqlite_server.url)
    monkeypatch.setenv("PYTHONSAFEPATH", "1")  # main() sets it; this way it is put back.
    monkeypatch.delenv("A2BAS_API_KEY", raising=False)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, expect=0):
        ran = Ran(main(list(map(str, arguments))), *capsys.readouterr())
        assert ran.code == expect, ran
        return ran

    return run


@pytest.fixture(scope="session")
def model(sqlite_client):
    """A trained model that no test changes. Its ids are r0, r1, … and c0, c1, …"""
    upload(sqlite_client, "for-the-command-line")
    train(sqlite_client, "for-the-command-line", regularization=0.05)
    return "for-the-command-line"


@pytest.fixture
def dead_url():
    """A port that this test holds, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
