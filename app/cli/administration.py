"""`a2bas migrate`, `keys` and `backup`."""

import argparse
import sys
from datetime import UTC, datetime
from pathlib import Path

import orjson

import app.jobs.tables
import app.matrices.tables
import app.models.tables  # noqa: F401
from app.errors import StartupError
from app.keys import create_key, list_keys, revoke_key
from app.settings import Settings
from app.storage.backup import write_backup
from app.storage.database import open_database
from app.storage.migrating import known_revisions, prepare_database
from app.storage.tables import KEY_NAME_LENGTH


def migrate(_: argparse.Namespace, settings: Settings) -> None:
    print(f"{prepare_database(settings)!r} is at schema {known_revisions()[-1]}.")


def create(arguments: argparse.Namespace, settings: Settings) -> None:
    if len(arguments.name) > KEY_NAME_LENGTH or not arguments.name.isprintable():
        raise StartupError(f"A key's name is at most {KEY_NAME_LENGTH} printable characters.")
    with prepare_database(settings).write() as connection:
        key_id, key = create_key(connection, arguments.role, arguments.name)
    if arguments.json:
        _print_json({"id": key_id, "name": arguments.name, "role": arguments.role, "key": key})
    else:
        print(f"Made {arguments.role} key {key_id}. It is shown only this once.", file=sys.stderr)
        print(key)


def show(arguments: argparse.Namespace, settings: Settings) -> None:
    with prepare_database(settings).read() as connection:
        keys = list_keys(connection)
    if arguments.json:
        _print_json({"items": keys})
        return
    print(f"{'ID':14}{'ROLE':7}{'STATE':9}{'CREATED (UTC)':18}NAME")
    for key in keys:
        state = "revoked" if key["revoked_at"] else "active"
        print("{id:14}{role:7}{0:9}{created_at:%Y-%m-%d %H:%M}  {name}".format(state, **key).rstrip())


def revoke(arguments: argparse.Namespace, settings: Settings) -> None:
    key_id = arguments.id.removeprefix("a2bas_").partition("_")[0]
    with prepare_database(settings).write() as connection:
        if not key_id.isprintable() or not revoke_key(connection, key_id):
            raise StartupError("There is no such key. `a2bas keys list` shows their ids.")
    print(f"Revoked key {key_id}.")


def backup(arguments: argparse.Namespace, settings: Settings) -> None:
    # It does not migrate first, since the backup that matters most is the one taken before an upgrade.
    database = open_database(settings.database_url)
    suffix = "dump" if database.is_postgres else "sqlite3"
    file = arguments.file or Path(f"a2bas-{datetime.now(UTC):%Y%m%d-%H%M%S}.{suffix}")
    write_backup(database, file)
    print(f"Backed up {database!r} to {file} ({file.stat().st_size:,} bytes).")


def _print_json(value: object) -> None:
    print(orjson.dumps(value, option=orjson.OPT_UTC_Z).decode())
