"""Attributes of a matrix's rows and columns, and the jobs that hold them."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "attributes",
        sa.Column("id", ID, nullable=False),
        sa.Column("matrix_id", ID, nullable=True),
        sa.Column("side", sa.String(length=16), nullable=False),
        sa.Column("bundle_id", ID, nullable=False),
        sa.Column("summary", sa.JSON(), nullable=False),
        sa.Column("report", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["bundle_id"], ["bundles.id"], name=op.f("fk_attributes_bundle_id")),
        sa.ForeignKeyConstraint(["matrix_id"], ["matrices.id"], name=op.f("fk_attributes_matrix_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_attributes")),
        sa.UniqueConstraint("matrix_id", "side", name=op.f("uq_attributes_matrix_id_side")),
        sqlite_autoincrement=True,
    )
    op.create_index(op.f("ix_attributes_bundle_id"), "attributes", ["bundle_id"], unique=False)
    op.create_table(
        "job_attributes",
        sa.Column("job_id", ID, nullable=False),
        sa.Column("attributes_id", ID, nullable=False),
        sa.ForeignKeyConstraint(
            ["attributes_id"], ["attributes.id"], name=op.f("fk_job_attributes_attributes_id")
        ),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_job_attributes_job_id")),
        sa.PrimaryKeyConstraint("job_id", "attributes_id", name=op.f("pk_job_attributes")),
    )
    op.create_index(
        op.f("ix_job_attributes_attributes_id"), "job_attributes", ["attributes_id"], unique=False
    )
