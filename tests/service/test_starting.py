import socket
import subprocess
import sys
from pathlib import Path

import pytest

from app.errors import StartupError
from app.settings import load_settings
from tests.support.api import train, upload
from tests.support.processes import Server, run_a2bas


def assert_one_sentence(finished, named):
    assert finished.returncode == 1
    assert named in finished.stderr and finished.stderr.count("\n") == 1, finished.stderr


@pytest.mark.release
def test_a_folder_with_its_own_app_changes_nothing(sqlite_url):
    server = Server(sqlite_url, "--workers", 2)
    server.launcher = [str(Path(sys.executable).with_name("a2bas"))]
    for module in "app/__init__", "core/__init__", "migrations/__init__", "migrations/env", "signal", "numpy":
        file = server.cwd / f"{module}.py"
        file.parent.mkdir(exist_ok=True)
        file.write_text("raise SystemExit('imported from the working directory')")
    (server.cwd / ".env").write_text("A2BAS_API_KEY=from-the-working-directory")
    with server:
        upload(server.client, "ratings")
        train(server.client, "ratings", regularization=0.05, max_epochs=2)
        assert server.stop() == 0
        assert "working directory" not in server.log()


def test_the_serving_process_loads_no_heavy_library(sqlite_url):
    program = (
        "import sys, app.cli.serving, app.jobs.worker, app.main, app.settings;"
        f"app.main.create_app(app.settings.Settings(database_url={sqlite_url!r})).api.openapi();"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert {"numba", "pyarrow", "scipy", "pandas", "dask", "distributed", "alembic"} & set(loaded) == set()


def test_a_port_in_use_is_one_sentence(sqlite_url):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_one_sentence(run_a2bas("serve", "--port", port, database_url=sqlite_url), f"127.0.0.1:{port}")


def test_a_file_that_is_no_database_is_one_sentence_and_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("precious" * 100)
    assert_one_sentence(
        run_a2bas("migrate", database_url=f"sqlite:///{tmp_path / 'notes'}"), "not a database"
    )
    assert (tmp_path / "notes").read_text() == "precious" * 100


def test_a_database_that_refuses_is_named_without_its_password():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        url = f"postgres://someone:hunter2@{address}/ratings?password=hunter2"
        finished = run_a2bas("migrate", database_url=url, database_wait_seconds=0)
    assert_one_sentence(finished, f"{address}/ratings")
    assert "hunter2" not in finished.stderr


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("A2BAS_THREADS", "0"),
        ("A2BAS_MAX_UPLOAD_BYTES", "plenty"),
        ("A2BAS_JOB_LEASE_SECONDS", "inf"),
        ("A2BAS_DATABASE_URL", "mysql://someone:hunter2@localhost/ratings"),
        ("A2BAS_DATABASE_URL", "sqlite:///:memory:"),
        ("A2BAS_TEMP_DIR", "/dev/null/none"),
        ("A2BAS_API_KEY", " "),
    ],
)
def test_a_wrong_setting_is_named_but_not_echoed(monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    with pytest.raises(StartupError, match=variable) as refusal:
        load_settings()
    assert "hunter2" not in str(refusal.value)


def test_a_misspelt_setting_is_warned_of(sqlite_url):
    finished = run_a2bas("migrate", database_url=sqlite_url, apikey="hunter2")
    assert "A2BAS_APIKEY is not a setting. Did you mean A2BAS_API_KEY?" in finished.stderr
    assert "hunter2" not in finished.stderr
