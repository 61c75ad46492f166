"""Runs on the connection that `app.schema.migrate` hands over, inside its transaction and its lock."""

from alembic import context

from app.schema import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"], version_table=VERSION_TABLE, transactional_ddl=True
)
context.run_migrations()
