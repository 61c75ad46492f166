import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import insert, select, text
from sqlalchemy.exc import IntegrityError

import app.main  # noqa: F401 (it brings in every feature's tables)
from app.errors import StartupError
from app.settings import Settings
from app.storage.database import Database, metadata, now
from app.storage.migrating import MIGRATIONS, VERSION_TABLE, known_revisions, migrate
from app.storage.tables import bundles, chunks


def test_the_migrations_make_the_tables_that_the_code_declares(database):
    with database.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []


def test_the_migration_files_are_named_in_the_order_that_they_run():
    scripts = ScriptDirectory(str(MIGRATIONS)).walk_revisions()
    assert [script.revision for script in scripts][::-1] == known_revisions()


def test_of_many_who_migrate_at_once_exactly_one_does(database_url):
    databases = [Database(Settings(database_url=database_url).database_url) for _ in range(6)]
    with ThreadPoolExecutor(len(databases)) as pool:
        assert sum(pool.map(migrate, databases)) == 1
    for database in databases:
        database.close()


def test_a_newer_schema_is_refused_by_name(database):
    with database.write() as connection:
        connection.execute(text(f"UPDATE {VERSION_TABLE} SET version_num = '9999'"))
    with pytest.raises(StartupError, match=r"schema 9999.*Upgrade a2bas"):
        migrate(database)


def test_a_read_keeps_its_snapshot_while_a_write_commits(database):
    with database.read() as reader:
        assert reader.scalars(select(bundles.c.id)).all() == []
        with database.write() as writer:
            writer.execute(insert(bundles).values(state="published"))
        assert reader.scalars(select(bundles.c.id)).all() == []


def test_the_clock_moves_within_a_transaction(database):
    with database.write() as connection:
        first = connection.scalar(select(now()))
        time.sleep(0.05)
        assert connection.scalar(select(now())) - first > 0.04
    assert first == pytest.approx(time.time(), abs=60)


def test_foreign_keys_hold(database):
    orphan = {"name": "a", "part": 0, "format": 1, "dtype": "", "shape": "", "checksum": "", "data": b""}
    with pytest.raises(IntegrityError, match=r"(?i)foreign key"), database.write() as connection:
        connection.execute(insert(chunks).values(bundle_id=7, **orphan))
