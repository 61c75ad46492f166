"""Restoring a backup, as docs/operations.md says to."""

import shutil
import subprocess

from tests.support.postgres import postgres_program


def restore(backup, database_url):
    if database_url.startswith("sqlite"):
        shutil.copy(backup, database_url.removeprefix("sqlite:///"))
        return
    options = ["--no-owner", "--single-transaction", f"--dbname={database_url}"]
    subprocess.run([postgres_program("pg_restore"), *options, backup], check=True)
