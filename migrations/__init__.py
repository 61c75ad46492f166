"""Alembic migrations. `app.schema.migrate` runs them; a file's name starts with its revision."""
