"""Postgres as others have set it up: behind a pooler, with other defaults, and shared with other owners."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest
from sqlalchemy import make_url

from app.storage.database import Database
from tests.support.api import train, upload
from tests.support.jobs import QUICK, predict
from tests.support.postgres import pgbouncer, temporary_database
from tests.support.processes import run_a2bas
from tests.support.restore import restore

RELATIONS = "SELECT relname FROM pg_class WHERE relnamespace = '{}'::regnamespace AND relname !~ '^theirs'"


def execute(url, statements):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statements)
        return cursor.description and sorted(cursor.fetchall())


def assert_twins_make_one_job(client, matrix):
    def send(key):
        body = QUICK | {"max_epochs": 2}
        return client.post(f"/v1/matrices/{matrix}/train", json=body, headers={"Idempotency-Key": key})

    with ThreadPoolExecutor(8) as pool:
        for key in "abcd":
            answers = list(pool.map(send, key * 8))
            assert [answer.status_code for answer in answers] == [202] * 8
            assert len({answer.json()["id"] for answer in answers}) == 1


@pytest.mark.release
def test_everything_works_through_pgbouncer_in_transaction_mode(postgres_url, start_server, tmp_path):
    with pgbouncer(postgres_url) as pooled, temporary_database() as restored:
        with ExitStack() as transactions:  # Fills the pool.
            for _ in range(4):
                transactions.enter_context(psycopg.connect(pooled)).execute("SELECT 1")
        server = start_server(pooled)
        upload(server.client, "ratings")
        train(server.client, "ratings", max_epochs=5, **QUICK)
        prediction = predict(server.client, "ratings", version=1)

        backup = run_a2bas("backup", tmp_path / "backup", database_url=pooled)
        assert backup.returncode == 0, backup.stderr
        # After the backup, since pg_dump leaves its settings in the pool's sessions.
        assert_twins_make_one_job(server.client, "ratings")
        assert '"level":"error"' not in server.log()

        restore(tmp_path / "backup", restored)
        assert predict(start_server(restored, "--job-workers", 0).client, "ratings", version=1) == prediction


@pytest.mark.parametrize("level", ["repeatable read", "serializable"])
def test_twin_requests_make_one_job_whatever_the_default_isolation(postgres_url, start_app, level):
    name = make_url(postgres_url).database
    execute(postgres_url, f"ALTER DATABASE {name} SET default_transaction_isolation = '{level}'")
    client = start_app(postgres_url, job_workers=0).client
    upload(client, "ratings")
    assert_twins_make_one_job(client, "ratings")


@pytest.mark.release
def test_acknowledged_writes_outlast_a_crash_though_commits_are_asynchronous_by_default(
    own_postgres, start_server
):
    execute(own_postgres.url, "ALTER ROLE postgres SET synchronous_commit = off")
    with pgbouncer(own_postgres.url) as pooled:
        client = start_server(pooled, "--job-workers", 0).client
        upload(client, "ratings")
        for k in range(40):
            client.post("/v1/matrices/ratings/events", json={"entries": [[k, "c1", 3]]}).raise_for_status()
        own_postgres.stop()
    assert execute(own_postgres.start().url, "SELECT logged FROM matrices") == [(40,)]


@pytest.mark.parametrize(("default", "used"), [("local", "on"), ("remote_apply", "remote_apply")])
def test_a_commit_waits_for_synchronous_standbys_and_no_less_than_by_default(postgres_url, default, used):
    name = make_url(postgres_url).database
    execute(postgres_url, f"ALTER DATABASE {name} SET synchronous_commit = {default}")
    with closing(Database(postgres_url)) as database:
        with database.write() as connection:
            assert connection.exec_driver_sql("SHOW synchronous_commit").scalar() == used
        with database.read() as connection:  # Whoever has the session next finds it as it was.
            assert connection.exec_driver_sql("SHOW synchronous_commit").scalar() == default


@pytest.fixture
def role():
    """A login with no privileges. Ask for it before a database, so that it is dropped after."""
    name = f"a2bas_test_{uuid.uuid4().hex}"
    with temporary_database() as url:
        execute(url, f"CREATE ROLE {name} LOGIN PASSWORD '{name}'")
        yield name
        execute(url, f"DROP ROLE {name}")


@pytest.mark.parametrize("schema", ["public", '"Our.Schema"'])
def test_a_backup_holds_our_tables_and_sequences_and_nobody_elses(role, postgres_url, tmp_path, schema):
    execute(
        postgres_url,
        f"""CREATE SCHEMA IF NOT EXISTS {schema}; GRANT ALL ON SCHEMA {schema} TO {role};
        ALTER ROLE {role} SET search_path = {schema};
        CREATE TABLE {schema}.theirs (id serial);
        CREATE SCHEMA other; CREATE TABLE other.jobs (id serial)""",
    )
    ours = make_url(postgres_url).set(username=role, password=role).render_as_string(hide_password=False)
    run_a2bas("migrate", database_url=ours).check_returncode()
    add_bundle = f"INSERT INTO {schema}.bundles (state) VALUES ('published') RETURNING id"
    assert execute(ours, add_bundle) == [(1,)]

    backup = run_a2bas("backup", tmp_path / "backup", database_url=ours)
    assert backup.returncode == 0, backup.stderr
    with temporary_database() as restored:
        execute(restored, f"CREATE SCHEMA IF NOT EXISTS {schema}")
        restore(tmp_path / "backup", restored)
        assert execute(restored, RELATIONS.format(schema)) == execute(ours, RELATIONS.format(schema))
        assert execute(restored, "SELECT 1 FROM pg_class WHERE relname ~ '^theirs'") == []
        assert execute(restored, add_bundle) == [(2,)]


def test_a_backup_that_would_miss_tables_is_refused(postgres_url, tmp_path):
    empty = run_a2bas("backup", tmp_path / "backup", database_url=postgres_url)
    assert empty.returncode == 1 and "no tables of a2bas" in empty.stderr
    execute(postgres_url, "CREATE TABLE a2bas_schema AS SELECT '9999' AS version_num")
    newer = run_a2bas("backup", tmp_path / "backup", database_url=postgres_url)
    assert newer.returncode == 1 and "newer than this release" in newer.stderr
    assert list(tmp_path.iterdir()) == []
