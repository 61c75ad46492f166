import os
from urllib.parse import quote

import pytest
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import create_engine

from app.storage.database import Database
from app.storage.postgres_url import connection_parameters
from tests.support.postgres import free_port, postgres_program
from tests.support.processes import run_a2bas


@pytest.mark.parametrize(
    "rest",
    [
        "",
        "/ratings",
        "ann:hunter2@one:5433/ratings",
        "ann:hunter2%40%2F@one:5433,two:5434/ratings?target_session_attrs=read-write",
        "one,two:5434,[::1]/ratings",
        "[2001:db8::1]:5433,[fe80::1%25eth0]:5434",
        "%2Frun%2Fpostgresql:5433/ratings",
        "ann@/ratings?host=/run/postgresql&port=5433",
        "/ratings?host=/sockets/project:region:1",
        "/ratings?host=one,two&port=5433",
        "?host=::1&dbname=ratings&password=hunter2",
        "one:5433/ratings?user=ann@example&password=hunter2@home",
        "one/my%20ratings?options=-c%20search_path%3Dours&sslpassword=hunter2&ssl=true",
    ],
)
def test_a_url_means_what_it_does_to_libpq_and_is_shown_without_its_password(rest):
    url = f"postgresql://{rest}"
    assert connection_parameters(url) == conninfo_to_dict(url)
    assert "hunter2" not in repr(Database(url))


@pytest.mark.parametrize(
    "rest",
    [
        "ann:a/b?c=d#e+f%g,h:i@one/ratings",
        "ann@example:hunter2@one:5433/ratings@home",
        "one/ratings?options=-c+search_path%3Dours&sslmode=",
        "ann@/ratings?host=one:5433&host=two:5434&host=three",
        "ann@/ratings?host=one:5433",
        "ann@/ratings?host=one,two&port=5433&port=5434",
        "ann@one:5433/ratings?host=/run/postgresql",
    ],
)
def test_a_url_in_sqlalchemys_own_forms_means_what_it_does_there(rest):
    url = f"postgresql+psycopg://{rest}"
    engine = create_engine(url)
    _, expected = engine.dialect.create_connect_args(engine.url)
    del expected["context"]
    assert connection_parameters(url) == {name: str(value) for name, value in expected.items()}


@pytest.mark.parametrize(("command", "login"), [("migrate", "ann:a@hunter2@"), ("backup", "ann:hunter2/")])
def test_a_broken_url_is_one_sentence_without_the_password(tmp_path, command, login):
    refused = run_a2bas(command, database_url=f"postgresql://{login}127.0.0.1/ratings", cwd=tmp_path)
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1
    assert "not a valid URL" in refused.stderr and "hunter2" not in refused.stderr


def test_a_second_host_that_is_a_socket_folder_is_migrated_and_backed_up_with_no_password_in_sight(
    own_postgres, tmp_path, monkeypatch
):
    recorder = tmp_path / "pg_dump"
    recorder.write_text(f'#!/bin/sh\necho "$@" > "$0.arguments"\nexec {postgres_program("pg_dump")} "$@"\n')
    recorder.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    hosts = f"127.0.0.1:{free_port()},{quote(str(own_postgres.folder), safe='')}:{own_postgres.port}"
    url = f"postgresql://postgres:hunter2@{hosts}/postgres?sslpassword=hunter2&options=-c%20work_mem%3D8MB"
    for command in "migrate", "backup":
        done = run_a2bas(command, database_url=url, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert hosts in done.stdout and "hunter2" not in done.stdout + done.stderr
    assert "hunter2" not in (tmp_path / "pg_dump.arguments").read_text()
