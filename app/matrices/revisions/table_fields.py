"""A stored table's fields."""

from app.matrices.revisions.stored import StoredMatrix
from core.table import TableField, fields_of


def table_fields(matrix: StoredMatrix) -> tuple[TableField, ...] | None:
    """In the order of their upload. None for a matrix of another kind."""
    if matrix.revision.kind != "table":
        return None
    columns = matrix.columns.texts(matrix.layers.columns.upload_order())
    return fields_of(columns, matrix.revision.summary["read_as"]["categories"])
