"""The log of events, how far each matrix and revision has come in it, and holds on revisions."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("matrices", sa.Column("last_change", sa.Integer(), server_default="1", nullable=False))
    op.execute("UPDATE matrices SET last_change = revision")
    op.add_column("matrices", sa.Column("logged", sa.BigInteger(), server_default="0", nullable=False))
    op.add_column("matrices", sa.Column("folded", sa.BigInteger(), server_default="0", nullable=False))
    op.add_column("matrices", sa.Column("fold_after", sa.Double(), server_default="0", nullable=False))
    op.add_column("revisions", sa.Column("events", sa.BigInteger(), nullable=True))
    op.add_column(
        "revisions", sa.Column("events_through", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.create_table(
        "events",
        sa.Column("matrix_id", ID, nullable=False),
        sa.Column("through", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("checksum", sa.String(length=16), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["matrix_id"], ["matrices.id"], name=op.f("fk_events_matrix_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("matrix_id", "through", name=op.f("pk_events")),
    )
    op.create_table(
        "revision_holds",
        sa.Column("id", ID, nullable=False),
        sa.Column("revision_id", ID, nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["revision_id"], ["revisions.id"], name=op.f("fk_revision_holds_revision_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_revision_holds")),
        sqlite_autoincrement=True,
    )
