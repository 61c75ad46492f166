"""Runs on the connection that `migrating.migrate` hands over, inside its transaction and its lock."""

from alembic import context

from app.storage.migrating import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"], version_table=VERSION_TABLE, transactional_ddl=True
)
context.run_migrations()
