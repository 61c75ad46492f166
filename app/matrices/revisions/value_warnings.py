"""The warning about values that were read correctly, yet are unlikely to be what the user wants."""

from app.matrices.readers.options import Kind
from app.matrices.readers.result import ReadWarning, warning
from app.matrices.revisions.statistics import DistinctCounts


def value_warnings(levels: DistinctCounts, entries: int, kind: Kind) -> list[ReadWarning]:
    """They are worked out for each revision, so they last as long as they hold."""
    if kind != "values" or len(levels.values) != 1:
        return []
    detail = (
        f"Every value is {levels.values[0]:g}, so there is nothing to learn from them. If the "
        "entries are clicks or purchases, upload them with `value_field=none`."
    )
    return [warning("all_values_equal", detail, entries)]
