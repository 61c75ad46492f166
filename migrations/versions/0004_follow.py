"""How a model follows its matrix, and the last update that was queued for that."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("models", sa.Column("follow", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("models", sa.Column("last_update", sa.JSON(none_as_null=True), nullable=True))
