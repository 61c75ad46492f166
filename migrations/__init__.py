"""Alembic migrations. `app.storage.migrating.migrate` runs them; a file's name starts with its revision."""
