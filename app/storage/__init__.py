"""The database: connections, migrations, checksummed chunks and backups."""
